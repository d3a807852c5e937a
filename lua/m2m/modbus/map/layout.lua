-- Gives each row of a map's file its type, from the type's word, the length and the last address.

local entry = require "m2m.modbus.map.entry"
local words = require "m2m.modbus.map.words"

local layout = {}

---@param text string
---@return integer? value
---@return string? problem
local function parse_whole(text)
  local digits = text:gsub("^[Bb][Ii][Tt] ?", ""):gsub("[.,]00?$", ""):match "^%d%d?%d?%d?$"
  return digits and math.tointeger(tonumber(digits)), "is not a whole number"
end

---@param row m2m.MapRow
local function read_cells(row)
  local fields, own_type = row.fields, row:read("type", words.type) or {}
  fields.type, fields.order = own_type.name, row:read("order", words.order)
  if own_type.order and fields.order and own_type.order ~= fields.order then
    row:refuse(row:compare("type", "order"))
  end
  fields.order = fields.order or own_type.order
  local is_signed = row:read("signed", words.signed)
  if is_signed ~= nil then fields.type = (fields.type or "u16"):gsub("^[ui]", is_signed and "i" or "u") end
  fields.bit, fields.length = row:read("bit", parse_whole), row:read("length", parse_whole)
  if fields.length == 0 then row:refuse(row:describe("length", "is not above 0")) end
end

---@param rows m2m.MapRow[]
---@return boolean whether the heading says bytes, or every number's length is its size in bytes
local function counts_bytes(rows)
  local column, is_proven = rows[1].columns.length, false
  if not column or column.key:find "reg" or column.key:find "word" then return false end
  if column.key:find "byte" then return true end
  for _, row in ipairs(rows) do
    local registers = row.fields.type ~= "bool" and entry.REGISTERS[row.fields.type]
    if registers and row.fields.length then
      if row.fields.length == registers then return false end
      is_proven = is_proven or row.fields.length == 2 * registers
    end
  end
  return is_proven
end

---An INT has 16 bits on a PLC, and 32 in C.
---@param rows m2m.MapRow[]
---@return boolean whether the file shows 16: by a DINT, or by a row one register after an INT
local function has_short_int(rows)
  local starts = {}
  for _, row in ipairs(rows) do starts[row.fields.area .. row.fields.address] = true end
  for _, row in ipairs(rows) do
    local fields = row.fields
    if (row.cells.type or ""):find "^[Uu]?[Dd][Ii][Nn][Tt]$" then return true end
    local is_int = fields.type == "i" or fields.type == "u"
    if is_int and starts[fields.area .. fields.address + 1] then return true end
  end
  return false
end

---@param row m2m.MapRow
---@param registers? integer
---@param is_int_short boolean
local function size_integer(row, registers, is_int_short)
  if registers == 1 or registers == 2 or registers == 4 then
    row.fields.type = row.fields.type .. 16 * registers
  elseif is_int_short then
    row.fields.type = row.fields.type .. 16
  else
    row:refuse(row:describe("type", ("may have 16 bits or 32; write %s16 or %s32")
      :format(row.fields.type, row.fields.type)), "ambiguous")
  end
end

---@param row m2m.MapRow
---@param registers? integer
local function fit(row, registers)
  local fields = row.fields
  local own = fields.type or "u16"
  if own == "u16" and (registers or 1) > 2 and (row.cells.doc or ""):find "ASCII" then own = "string" end
  if own == "string" then
    fields.type, fields.length = own, registers
  elseif registers and registers ~= entry.REGISTERS[own] then
    row:refuse(("it spans %d registers, but %s has %d; give it a type of that size, or string")
      :format(registers, own, entry.REGISTERS[own]), "ambiguous")
  end
end

---@param row m2m.MapRow in an area of registers
---@return boolean whether it has the type BIT, or is a boolean at an address such as 40001.0, with no bit
local function may_be_one_bit(row)
  if row.fields.type ~= "bool" or row.fields.bit then return false end
  return (row.cells.type:find "^[Bb][Ii][Tt]$" or (row.cells.address or ""):find "%.00?$") ~= nil
end

---@param row m2m.MapRow
---@param is_in_bytes boolean
---@param is_int_short boolean
local function settle(row, is_in_bytes, is_int_short)
  local fields, registers = row.fields, row.fields.length
  fields.length = nil
  if registers and is_in_bytes then registers = (registers + 1) // 2 end
  if registers and row.span and registers ~= row.span then
    row:refuse(row:describe("length", "disagrees with the last address"))
  end
  registers = registers or row.span
  if entry.HOLDS_BITS[fields.area] then
    -- Manuals give a coil the type of the 16 bits that write it.
    if fields.type == "u16" or fields.type == "u" then fields.type = "bool" end
    if (registers or 1) > 1 then row:refuse "it spans several bits; give each a row" end
    return
  end
  if fields.type == "i" or fields.type == "u" then size_integer(row, registers, is_int_short) end
  if may_be_one_bit(row) then
    row:refuse(row:describe("type", "may be one bit or the whole register; give a column 'bit'"), "ambiguous")
  end
  if not row.problem then fit(row, registers) end
end

---@param rows m2m.MapRow[] that have their addresses
function layout.read(rows)
  if not rows[1] then return end
  for _, row in ipairs(rows) do read_cells(row) end
  local is_in_bytes, is_int_short = counts_bytes(rows), has_short_int(rows)
  for _, row in ipairs(rows) do settle(row, is_in_bytes, is_int_short) end
end

return layout
