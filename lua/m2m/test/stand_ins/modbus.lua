-- Stand-ins for the Modbus devices on one line, or behind one address. This is their end of the wire, which
-- modbus_shortcuts.lua spares most requests.

local Device = require "m2m.test.stand_ins.modbus_device"
local Peers = require "m2m.test.stand_ins.peers"
local addresses = require "m2m.net.address"
local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local codec = require("m2m.core").modbus
local framing = require "m2m.modbus.wire.framing"
local loop = require "m2m.loop"
local maps = require "m2m.modbus.map"

---@class m2m.SimulatedModbusOptions: m2m.ModbusMapOptions
---@field device? integer
---@field values? table<string, m2m.Value>

---@class m2m.SimulatedModbusLine: m2m.StandIn
---@field package devices table<integer, m2m.SimulatedModbusDevice>
---@field package place m2m.Place
---@field private is_serial boolean
local Line = { kind = "a Modbus device" }
Line.__index = Line

local WHERE = "simulation:modbus"
local OPTIONS = check.merge(maps.OPTIONS, { device = check.integer(0, 255), values = check.table })

local ANSWER_TIME = 0.01

---A serial line is there even with every device off.
---@return boolean
function Line:is_reachable()
  for _, device in pairs(self.devices) do
    if not device.is_offline then return true end
  end
  return self.is_serial
end

---@param id integer
---@return m2m.SimulatedModbusDevice? device if it is on
function Line:find(id)
  local device = self.devices[id]
  return device and not device.is_offline and device or nil
end

---@private
---@param request string
---@param id integer
---@param transaction? integer nil in RTU
---@return string? frame
function Line:answer(request, id, transaction)
  local device = self:find(id)
  if transaction then
    -- Masters use these for the device that the address itself names.
    local is_any = (id == 0 or id == 255) and not self.devices[id]
    if is_any then device = self:find(check.sorted_keys(self.devices)[1]) end
    return device and codec.build_tcp(id, device:answer(request), transaction)
  end
  if id ~= framing.BROADCAST then return device and codec.build_rtu(id, device:answer(request)) end
  for _, listener in pairs(self.devices) do
    if not listener.is_offline then listener:answer(request) end
  end
end

---Each write arrives whole here, and only RTU's ends in a CRC.
---@param link m2m.PeerLink
---@param bytes string
function Line:on_data(link, bytes)
  local id, request, transaction = bytes:byte(), bytes:sub(2, -3), nil
  if #bytes < 4 or #request > 253 or codec.build_rtu(id, request) ~= bytes then
    local _
    id, request, _, transaction = codec.scan_tcp(bytes, 0)
  end
  local frame = id and self:answer(request, id, transaction)
  if frame then loop.at(clock.now() + ANSWER_TIME, function() link.stream:write(frame) end) end
end

---@param peers m2m.SimulatedPeers
---@param where m2m.Address
---@return m2m.SimulatedModbusLine
local function line_at(peers, where)
  local line = peers:place_at(where).stand_in
  if line and line.kind == Line.kind then return line --[[@as m2m.SimulatedModbusLine]] end
  line = setmetatable({ devices = {}, is_serial = where.line ~= nil }, Line)
  line.place = peers:put(WHERE, where, line)
  return line
end

---@param peers m2m.SimulatedPeers
---@param address string
---@param options m2m.SimulatedModbusOptions
---@return m2m.SimulatedModbusDevice
function Line.add(peers, address, options)
  local where = addresses.check(WHERE, "address", address, framing.ADDRESSES)
  options = check.options(WHERE, options, OPTIONS)
  local entries, problem = maps.load(WHERE, options.map, options)
  if not entries then check.misuse("%s: %s", WHERE, problem) end
  ---@cast entries -nil
  local line, id = line_at(peers, where), math.floor(options.device or 1)
  if line.devices[id] then check.misuse("%s: %s already has device %d", WHERE, address, id) end
  local device = Device.new(entries, function()
    Peers.note_change(line.place)
    for link in pairs(line:is_reachable() and {} or line.place.links) do link:close() end
  end)
  for name, value in pairs(options.values or {}) do device:set(name, value) end
  line.devices[id] = device
  Peers.note_change(line.place)
  return device
end

return Line
