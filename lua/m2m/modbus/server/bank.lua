-- One area of a server: which leaves lie at which addresses.
--
-- A cell is the registers of one value, or of several bits. The C image holds each cell whose leaves all
-- store their values, and is told of each change. A read of any other cell asks the tree.

local codec = require("m2m.core").modbus
local log = require "m2m.base.log"
local map_entries = require "m2m.modbus.wire.entries"
local pdu = require "m2m.modbus.wire.pdu"
local rights = require "m2m.tree.rights"
local types = require "m2m.tree.types"

---@class m2m.ModbusImage
---@field hold fun(self: self, address: integer, count: integer, registers: string?)
---@field answer fun(self: self, request: string): string?

---@class m2m.ModbusCell
---@field address integer
---@field count integer
---@field first integer of its entries
---@field last integer
---@field refresh? fun() while the image holds it

---@class m2m.ModbusBank
---@field image m2m.ModbusImage
---@field private tree m2m.Tree
---@field private area m2m.ModbusArea
---@field private entries m2m.ModbusEntry[]
---@field private nodes (m2m.Leaf|m2m.Mount)[] as the entries
---@field private fields m2m.ModbusFields
---@field private cells m2m.ModbusCell[]
---@field private cell_at table<integer, m2m.ModbusCell> by each address
local Bank = {}
Bank.__index = Bank

local EXCEPTION_FOR = {
  read_only = pdu.ILLEGAL_ADDRESS, type = pdu.ILLEGAL_VALUE, range = pdu.ILLEGAL_VALUE,
  refused = pdu.ILLEGAL_VALUE,
}

---@param tree m2m.Tree
---@param area m2m.ModbusArea
---@param entries m2m.ModbusEntry[] by address; only bits of one value overlap
---@return m2m.ModbusBank bank whose image holds nothing until `attach`
function Bank.new(tree, area, entries)
  local low, top = entries[1] and entries[1].address or 0, entries[#entries]
  local self = setmetatable({
    tree = tree, area = area, entries = entries, fields = codec.fields(entries), nodes = {}, cells = {},
    cell_at = {}, image = codec.image(low, top and top.address + top.count - low or 0),
  }, Bank)
  for i, entry in ipairs(entries) do
    local cell = self.cell_at[entry.address] or { address = entry.address, count = entry.count, first = i }
    if cell.first == i then self.cells[#self.cells + 1] = cell end
    cell.last, self.nodes[i] = i, tree:find(entry.name) --[[@as m2m.Leaf]]
    for address = cell.address, cell.address + cell.count - 1 do self.cell_at[address] = cell end
    self.image:hold(cell.address, cell.count)
  end
  return self
end

---A boolean is 0 or 1 in a register, and a number is true in a coil unless it is 0.
---@private
---@param index integer
---@param value any
---@return string? registers
function Bank:encode(index, value)
  local entry = self.entries[index]
  if not types.of(value) or (type(value) == "string") ~= (entry.type == "string") then return nil end
  if map_entries.is_boolean(entry) then return self.fields:encode(index, value and value ~= 0) end
  if type(value) == "boolean" then value = value and 1 or 0 end
  return self.fields:encode(index, value)
end

---@param these string
---@param those string
---@return string bytes with the bits of both
local function union(these, those)
  return (these:gsub("().", function(at) return string.char(these:byte(at) | those:byte(at)) end))
end

---Waits, unless all the cell's leaves store their values.
---@private
---@param cell? m2m.ModbusCell nil for a gap
---@param caller? m2m.Caller
---@return string? registers
---@return string? problem
function Bank:read_cell(cell, caller)
  if not cell then return "\0\0" end
  local all
  for i = cell.first, cell.last do
    local entry = self.entries[i]
    local value, problem = self.nodes[i]:get(entry.name, caller)
    if value == nil then return nil, problem end
    local registers = self:encode(i, value)
    if not registers then return nil, map_entries.misfit(entry, entry.name, value) end
    all = all and union(all, registers) or registers
  end
  return all
end

function Bank:attach()
  for _, cell in ipairs(self.cells) do
    local is_stored = true
    for i = cell.first, cell.last do
      is_stored = is_stored and self.nodes[i].kind == "leaf" and not self.nodes[i].options.get
    end
    if is_stored then
      function cell.refresh()
        self.image:hold(cell.address, cell.count) -- in case the next line runs out of memory
        self.image:hold(cell.address, cell.count, (self:read_cell(cell)))
      end
      for i = cell.first, cell.last do self.nodes[i]:add_mirror(cell.refresh) end
      cell.refresh()
    end
  end
end

function Bank:detach()
  for _, cell in ipairs(self.cells) do
    for i = cell.first, cell.refresh and cell.last or 0 do self.nodes[i]:remove_mirror(cell.refresh) end
  end
end

---May wait.
---@param address integer that is mapped
---@param count integer
---@param caller m2m.Caller
---@return string? registers nil if any value cannot be given
function Bank:read(address, count, caller)
  local start = self.cell_at[address].address
  local parts, at = {}, start
  while at < address + count do
    local registers, problem = self:read_cell(self.cell_at[at], caller)
    if not registers then
      return log.limited("modbus: %s %d cannot be read: %s", self.area.noun, at, problem)
    end
    parts[#parts + 1], at = registers, at + #registers // 2
  end
  local skipped = 2 * (address - start)
  return table.concat(parts):sub(skipped + 1, skipped + 2 * count)
end

---@param address integer
---@return integer? first address of the value that it is part of
---@return integer? count
function Bank:span_at(address)
  local cell = self.cell_at[address]
  if cell then return cell.address, cell.count end
end

---NaN is outside any range.
---@param entry m2m.ModbusEntry
---@param value m2m.Value
---@return boolean
local function is_in_range(entry, value)
  return (not entry.min or value >= entry.min) and (not entry.max or value <= entry.max)
end

---@private
---@param index integer
---@param value? m2m.Value as the registers have it
---@param caller m2m.Caller
---@return m2m.Value? value as its leaf takes it
---@return string? problem
---@return string? code
function Bank:admit(index, value, caller)
  local entry = self.entries[index]
  local problem = rights.find_problem(entry.writable, entry.name, caller)
  if problem then return nil, problem, "read_only" end
  if value == nil or not is_in_range(entry, value) then
    return nil, entry.name .. " is outside the map's range", "range"
  end
  local wanted = self.nodes[index]:type_at(entry.name)
  if wanted == types.named.bool and (value == 0 or value == 1) then return value == 1 end
  if wanted and wanted.is_number and type(value) == "boolean" then return value and 1 or 0 end
  return value
end

---A register of bits is written whole, so a read-only bit that keeps its value is no reason to refuse.
---@private
---@param index integer
---@param value any
---@param caller m2m.Caller
---@param only_changes? boolean
---@return boolean
function Bank:leaves_alone(index, value, caller, only_changes)
  local entry = self.entries[index]
  if not entry.bit then return false end
  local admitted = self:admit(index, value, caller)
  if not only_changes and admitted ~= nil and self.tree:check(entry.name, admitted, caller) then
    return false
  end
  return self:encode(index, self.nodes[index]:get(entry.name, caller)) == self:encode(index, value)
end

---@private
---@param caller m2m.Caller
---@param problem? string
---@param code? string
---@return integer exception
function Bank:refuse(caller, problem, code)
  log.limited("modbus: refused a write from %s: %s", caller.peer, problem)
  return EXCEPTION_FOR[code] or pdu.DEVICE_FAILURE
end

---Checks all values before it writes any. May wait.
---@param address integer
---@param count integer
---@param data string registers, or packed bits
---@param caller m2m.Caller
---@param only_changes? boolean of bits
---@return integer? exception
function Bank:write(address, count, data, caller, only_changes)
  local head, tail = self.cell_at[address], self.cell_at[address + count - 1]
  for at = address, address + count - 1 do
    if not self.cell_at[at] then return pdu.ILLEGAL_ADDRESS end
  end
  if head.address ~= address or tail.address + tail.count ~= address + count then
    return self:refuse(caller, "it has only part of a value", "read_only")
  end
  local values, writes = {}, {}
  self.fields:decode(head.first, tail.last, address, data, values)
  for i = head.first, tail.last do
    local written = values[i - head.first + 1]
    if not self:leaves_alone(i, written, caller, only_changes) then
      local value, problem, code = self:admit(i, written, caller)
      if value == nil then return self:refuse(caller, problem, code) end
      writes[#writes + 1] = { path = self.entries[i].name, value = value }
    end
  end
  local done, problem, code = self.tree:set_many(writes, caller)
  if not done then return self:refuse(caller, problem, code) end
end

return Bank
