-- A tree as a Modbus device: it answers requests, whatever framing brought them.

local Bank = require "m2m.modbus.server.bank"
local Lock = require "m2m.loop.lock"
local codec = require("m2m.core").modbus
local map_entries = require "m2m.modbus.wire.entries"
local pdu = require "m2m.modbus.wire.pdu"

local pack, unpack = string.pack, string.unpack

---@class m2m.ModbusDevice
---@field id integer
---@field responder userdata its fast path over TCP
---@field private images table<integer, m2m.ModbusImage> by the function that reads each
---@field private banks table<m2m.ModbusArea, m2m.ModbusBank>
---@field private masking m2m.Lock
local Device = {}
Device.__index = Device

---@param tree m2m.Tree
---@param id integer
---@param entries m2m.ModbusEntry[]
---@return m2m.ModbusDevice device that must be closed
function Device.new(tree, id, entries)
  local self = setmetatable({ id = id, images = {}, banks = {}, masking = Lock.new() }, Device)
  local by_area = { coil = {}, discrete = {}, holding = {}, input = {} }
  for _, entry in ipairs(map_entries.sorted(entries)) do table.insert(by_area[entry.area], entry) end
  for name, area in pairs(pdu.AREAS) do
    local bank = Bank.new(tree, area, by_area[name])
    self.banks[area], self.images[area.read] = bank, bank.image
    bank:attach()
  end
  self.responder = codec.responder(id, table.unpack(self.images))
  return self
end

---Never waits.
---@param request string
---@return string? answer nil if only `answer` can give it
function Device:answer_at_once(request)
  local image = self.images[request:byte()]
  if image then return image:answer(request) end
  if not pdu.AREA_OF[request:byte()] then return pdu.refusal(request, pdu.ILLEGAL_FUNCTION) end
end

---Each returns an answer or an exception.
---@alias m2m.ModbusHandler fun(bank: m2m.ModbusBank, request: string, caller: m2m.Caller): string|integer

---@type m2m.ModbusHandler
local function read(bank, request, caller)
  local number, address, count = unpack(">BI2I2", request)
  local registers = bank:read(address, count, caller)
  if not registers then return pdu.DEVICE_FAILURE end
  return pack("Bs1", number, pdu.AREA_OF[number].has_bits and pdu.pack_bits(registers) or registers)
end

---@type m2m.ModbusHandler
local function write_one(bank, request, caller)
  if #request ~= 5 then return pdu.ILLEGAL_VALUE end
  local number, address, data = unpack(">BI2c2", request)
  if pdu.AREA_OF[number].has_bits and data ~= "\xff\0" and data ~= "\0\0" then return pdu.ILLEGAL_VALUE end
  return bank:write(address, 1, data, caller) or request
end

---@type m2m.ModbusHandler
local function write_many(bank, request, caller)
  if #request < 6 then return pdu.ILLEGAL_VALUE end
  local number, address, count, size = unpack(">BI2I2B", request)
  local area = pdu.AREA_OF[number]
  if count < 1 or count > area.max_write or size ~= pdu.data_size(area, count) or #request ~= 6 + size then
    return pdu.ILLEGAL_VALUE
  end
  return bank:write(address, count, request:sub(7), caller) or request:sub(1, 5)
end

---@type m2m.ModbusHandler
local function write_masked(bank, request, caller)
  if #request ~= 7 then return pdu.ILLEGAL_VALUE end
  local address, keep, set = unpack(">I2I2I2", request, 2)
  local first, count = bank:span_at(address)
  if not (first and count) then return pdu.ILLEGAL_ADDRESS end
  local registers, at = bank:read(first, count, caller), 2 * (address - first)
  if not registers then return pdu.DEVICE_FAILURE end
  local changed = pack(">I2", unpack(">I2", registers, at + 1) & keep | set & ~keep)
  registers = registers:sub(1, at) .. changed .. registers:sub(at + 3)
  return bank:write(first, count, registers, caller, true) or request
end

local HANDLERS = { read, read, read, read, write_one, write_one, [15] = write_many, [16] = write_many }

---For a request that `answer_at_once` has left. May wait.
---@param request string
---@param caller m2m.Caller
---@return string answer
function Device:answer(request, caller)
  local number = request:byte()
  local turn <close> = number == pdu.MASK_WRITE and self.masking:queue() or nil
  if turn then turn:wait() end
  local result = (HANDLERS[number] or write_masked)(self.banks[pdu.AREA_OF[number]], request, caller)
  return type(result) == "string" and result or pdu.refusal(request, result --[[@as integer]])
end

function Device:close()
  for _, bank in pairs(self.banks) do bank:detach() end
end

return Device
