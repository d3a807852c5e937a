-- A stand-in for one Modbus device: registers, which a test sets and reads by the names of a map.
--
-- Our own server would not do, since it takes no map whose entries overlap, as a mirror's may, and no write
-- to an entry that is not `writable`, which in a mirror's map is about the script's peers.

local Future = require "m2m.loop.future"
local check = require "m2m.base.check"
local codec = require("m2m.core").modbus
local map_entries = require "m2m.modbus.wire.entries"
local maps = require "m2m.modbus.map"
local pdu = require "m2m.modbus.wire.pdu"

---@class m2m.SimulatedModbusDevice
---@field is_offline? boolean
---@field version m2m.Future resolved, and replaced, whenever it changes
---@field private on_switch fun()
---@field private entries m2m.ModbusEntry[]
---@field private by_name table<string, m2m.ModbusEntry>
---@field private fields table<m2m.ModbusEntry, any> each compiled alone
---@field private areas table<string, table<integer, integer>> a word for each address that is mapped
---@field private exceptions table<m2m.ModbusEntry, {read: integer?, write: integer?}>
---@field private answers table<string, string> to reads, until it changes
local Device = { __name = "m2m.simulation.device" }
Device.__index = Device

local EXCEPTIONS = { read = check.integer(1, 255), write = check.integer(1, 255) }

---@param entries m2m.ModbusEntry[]
---@param on_switch fun()
---@return m2m.SimulatedModbusDevice device whose registers are all 0
function Device.new(entries, on_switch)
  local self = setmetatable({
    entries = entries, by_name = {}, fields = {}, answers = {}, on_switch = on_switch, version = Future.new(),
    areas = { coil = {}, discrete = {}, holding = {}, input = {} }, exceptions = {},
  }, Device)
  for _, entry in ipairs(entries) do
    self.by_name[entry.name], self.fields[entry] = entry, codec.fields { entry }
    for address = entry.address, entry.address + entry.count - 1 do self.areas[entry.area][address] = 0 end
  end
  return self
end

---@private
function Device:note_change()
  self.version:resolve()
  self.answers, self.version = {}, Future.new()
end

---@private
---@param area m2m.ModbusArea
---@param address integer
---@param count integer
---@return string data as an answer has it
function Device:read(area, address, count)
  local words, parts = self.areas[area.name], {}
  for i = 1, count do parts[i] = string.pack(">I2", words[address + i - 1]) end
  return area.has_bits and pdu.pack_bits(table.concat(parts)) or table.concat(parts)
end

---@private
---@param area m2m.ModbusArea
---@param address integer
---@param values (integer|boolean)[]
function Device:write(area, address, values)
  local words = self.areas[area.name]
  for i, value in ipairs(values) do
    if type(value) == "boolean" then value = value and 1 or 0 end
    words[address + i - 1] = value
  end
  self:note_change()
end

---@private
---@param request string of a function that writes
---@param area m2m.ModbusArea
function Device:take_write(request, area)
  local number, address, word = string.unpack(">BI2I2", request)
  if number == area.write_many then
    self:write(area, address, pdu.values(area, request:sub(7), word))
    return
  end
  if number == pdu.MASK_WRITE then
    word = self.areas.holding[address] & word | string.unpack(">I2", request, 6) & ~word
  end
  self:write(area, address, { area.has_bits and word ~= 0 or word })
end

---@param request string
---@param area m2m.ModbusArea
---@return boolean
local function is_well_formed(request, area)
  if #request < 5 then return false end
  local number, _, count = string.unpack(">BI2I2", request)
  if number == area.write_many then return #request == 6 + pdu.data_size(area, count) end
  if number == area.read and (count < 1 or count > area.max_read) then return false end
  return #request == (number == pdu.MASK_WRITE and 7 or 5)
end

---Some devices give 0 for an unused address. Here that would let a wrong address in a map pass its test.
---@private
---@param area m2m.ModbusArea
---@param address integer
---@param count integer
---@param access "read"|"write"
---@return integer? exception
function Device:find_exception(area, address, count, access)
  for at = address, address + count - 1 do
    if not self.areas[area.name][at] then return pdu.ILLEGAL_ADDRESS end
  end
  for _, entry in ipairs(self.entries) do
    local exception = self.exceptions[entry] and self.exceptions[entry][access]
    local overlaps = entry.address < address + count and address < entry.address + entry.count
    if exception and overlaps and entry.area == area.name then return exception end
  end
end

---@param request string
---@return string answer
function Device:answer(request)
  if self.answers[request] then return self.answers[request] end
  local area = pdu.AREA_OF[request:byte()]
  if not area then return pdu.refusal(request, pdu.ILLEGAL_FUNCTION) end
  if not is_well_formed(request, area) then return pdu.refusal(request, pdu.ILLEGAL_VALUE) end
  local number, address, count = string.unpack(">BI2I2", request)
  if number ~= area.read and number ~= area.write_many then count = 1 end
  local exception = self:find_exception(area, address, count, number == area.read and "read" or "write")
  if exception then return pdu.refusal(request, exception) end
  if number ~= area.read then
    self:take_write(request, area)
    return (pdu.expected(request))
  end
  self.answers[request] = string.pack("Bs1", number, self:read(area, address, count))
  return self.answers[request]
end

---@private
---@param where string
---@param name any
---@return m2m.ModbusEntry
function Device:find(where, name)
  if self.by_name[name] then return self.by_name[name] end
  local entry, problem = maps.find(self.entries, check.argument(where, "name", name, check.text))
  if not entry then check.misuse("%s: %s", where, problem) end
  return entry --[[@as m2m.ModbusEntry]]
end

---@param name string
---@return m2m.Value? value
function Device:get(name)
  local entry, values = self:find("device:get", name), {}
  local data = self:read(pdu.AREAS[entry.area], entry.address, entry.count)
  self.fields[entry]:decode(1, 1, entry.address, data, values)
  return values[1]
end

---@param name string
---@param value m2m.Value
function Device:set(name, value)
  local entry = self:find("device:set", name)
  local wanted = entry.type == "string" and "string" or "number"
  if map_entries.is_boolean(entry) then wanted = "boolean" end
  if type(value) ~= wanted then
    check.misuse("device:set: %s takes a %s, got %s", name, wanted, type(value))
  end
  local registers = self.fields[entry]:encode(1, entry.bit ~= nil or value)
  if not registers then check.misuse("device:set: %s", map_entries.misfit(entry, name, value)) end
  local words = pdu.values(pdu.AREAS.holding, registers, entry.count)
  for i, mask in ipairs(entry.bit and words or {}) do
    local old = self.areas[entry.area][entry.address + i - 1]
    words[i] = value and old | mask or old & ~mask
  end
  self:write(pdu.AREAS[entry.area], entry.address, words)
end

---@param is_online boolean
function Device:set_online(is_online)
  self.is_offline = not check.argument("device:set_online", "online", is_online, check.boolean)
  self:note_change()
  self.on_switch()
end

---@param name string
---@param exceptions {read: integer?, write: integer?}
function Device:set_exceptions(name, exceptions)
  local where = "device:set_exceptions"
  self.exceptions[self:find(where, name)] = check.merge(check.options(where, exceptions, EXCEPTIONS))
  self:note_change()
end

check.methods(Device, "device", "get set set_online set_exceptions")

return Device
