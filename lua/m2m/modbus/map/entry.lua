-- An entry of a Modbus map, and the rules that it keeps whether it comes from a file or from a table.

local entry = {}

---@alias m2m.ModbusType "bool"|"u16"|"i16"|"u32"|"i32"|"u64"|"i64"|"f32"|"f64"|"string"
---@alias m2m.ModbusOrder "abcd"|"cdab"|"badc"|"dcba"
---@alias m2m.ModbusNumbering "wire"|"one"|"modicon"

---@class m2m.ModbusEntry
---@field name string a path
---@field label? string the manual's words, where they differ from the name
---@field line? integer
---@field area m2m.ModbusAreaName
---@field address integer as on the wire
---@field count integer registers, or 1 for a coil or a discrete input
---@field type m2m.ModbusType
---@field order m2m.ModbusOrder
---@field bit? integer 0 is the least significant bit of `type`; the value is a boolean
---@field length? integer of a string, in registers
---@field scale? number
---@field offset? number
---@field unit? string
---@field doc? string
---@field writable? m2m.Writable
---@field min? number
---@field max? number
---@field period? number

entry.AREAS = { "coil", "discrete", "holding", "input" }
entry.HOLDS_BITS = { coil = true, discrete = true }
entry.REGISTERS = { bool = 1, u16 = 1, i16 = 1, u32 = 2, i32 = 2, f32 = 2, u64 = 4, i64 = 4, f64 = 4 }
-- A string is read in one request, so that its parts belong together.
entry.MAX_LENGTH = 125

local MODICON_AREAS = { [0] = "coil", [1] = "discrete", [3] = "input", [4] = "holding" }

---@param number integer such as 40001 or 400001; a coil's may have lost its leading zeros
---@param digits? integer as it was written
---@return m2m.ModbusAreaName? area nil if it is no such number
---@return integer? address
function entry.from_modicon(number, digits)
  local span = (number >= 100000 or digits == 6) and 100000 or 10000
  local area, address = MODICON_AREAS[number // span], number % span - 1
  if area and address >= 0 and address <= 65535 then return area, address end
end

---@param area? m2m.ModbusAreaName a 40001-style number needs none
---@param number integer
---@param numbering m2m.ModbusNumbering
---@param digits? integer
---@return m2m.ModbusAreaName? area
---@return integer|string address on the wire, or what is wrong with the number
function entry.locate(area, number, numbering, digits)
  if numbering == "modicon" then
    local own, address = entry.from_modicon(number, digits)
    if not (own and address) then return nil, "is not a number like 00001, 10001, 30001 or 40001" end
    if area and area ~= own then return nil, ("is in the area '%s', not '%s'"):format(own, area) end
    return own, address
  end
  local first = numbering == "one" and 1 or 0
  if number < first or number > first + 65535 then
    return nil, ("is not from %d to %d"):format(first, first + 65535)
  end
  if not area then return nil, "does not tell its area" end
  return area, number - first
end

---@param fields m2m.ModbusEntry
---@return boolean
function entry.is_number(fields)
  return fields.type ~= "bool" and fields.type ~= "string" and not fields.bit
end

---@param fields m2m.ModbusEntry
---@return string? problem
local function find_layout_problem(fields)
  if entry.HOLDS_BITS[fields.area] and (fields.type ~= "bool" or fields.bit) then
    return ("a %s is one bit, so it takes no %s"):format(fields.area, fields.bit and "'bit'" or fields.type)
  end
  if fields.type == "string" and not fields.length then return "a string needs a 'length', in registers" end
  if fields.type ~= "string" and fields.length then return "'length' is only for a string" end
  if fields.count > entry.MAX_LENGTH then
    return ("a string has at most %d registers"):format(entry.MAX_LENGTH)
  end
  if fields.address + fields.count > 65536 then return "it ends past address 65535" end
  if not fields.bit then return nil end
  if not fields.type:find "^[ui]" then return "'bit' needs an integer type" end
  if fields.bit >= 16 * fields.count then
    return ("the bits of %s are 0 to %d"):format(fields.type, 16 * fields.count - 1)
  end
end

---@param fields m2m.ModbusEntry
---@return string? problem
local function find_value_problem(fields)
  for _, key in ipairs { "scale", "offset", "min", "max" } do
    if fields[key] and not entry.is_number(fields) then return ("'%s' is only for a number"):format(key) end
  end
  if fields.min and fields.max and fields.min > fields.max then return "'min' is above 'max'" end
  if fields.writable and (fields.area == "input" or fields.area == "discrete") then
    return ("Modbus cannot write the area '%s', so it cannot be writable"):format(fields.area)
  end
end

---Fills in `type`, `order` and `count`.
---@param fields table with at least an area and an address
---@param order? m2m.ModbusOrder the default
---@return string? problem if the fields contradict each other
function entry.complete(fields, order)
  if entry.HOLDS_BITS[fields.area] then
    fields.type = fields.type or "bool"
  elseif not fields.type or fields.type == "bool" and fields.bit then
    fields.type = "u16"
  end
  fields.order = fields.order or order or "abcd"
  fields.count = entry.REGISTERS[fields.type] or fields.length
  return find_layout_problem(fields) or find_value_problem(fields)
end

return entry
