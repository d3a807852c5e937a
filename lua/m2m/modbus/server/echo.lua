-- Tells a server's own frames from requests, on a line that may give back what is sent.
--
-- The echo of the answer to a single write is that request again, and to answer it would write for ever. So
-- a copy is taken for an echo until the line has shown that it has none.

local Alarm = require "m2m.loop.alarm"
local clock = require "m2m.loop.clock"
local codec = require("m2m.core").modbus
local pdu = require "m2m.modbus.wire.pdu"

---@class m2m.ModbusEcho
---@field received integer bytes since our latest frame, counted by the session
---@field private framing m2m.ModbusFraming
---@field private echoes? boolean nil until the line has shown it
---@field private sent? string our latest frame, until any frame has come
---@field private due? number when its echo is overdue; nil once that time has passed
---@field private alarm m2m.Alarm
local Echo = {}
Echo.__index = Echo

-- Timers run before input is read, so after a busy spell an echo that came in time may still be unread.
local READ_DELAY = 0.005

---@param chosen m2m.ModbusFraming
---@return m2m.ModbusEcho
function Echo.new(chosen)
  local self = setmetatable({ framing = chosen, echoes = chosen.echo, received = 0 }, Echo)
  -- A master that uses a connection may repeat a write at once, and a converter seldom echoes.
  if chosen.byte_time == 0 then self.echoes = chosen.echo or false end
  self.alarm = Alarm.new(function() self:check_overdue() end)
  return self
end

---@package
function Echo:check_overdue()
  if self.echoes ~= nil or not self.sent then return end
  if self.due then
    self.alarm:set(math.max(self.due, clock.now() + READ_DELAY))
    if clock.now() + READ_DELAY >= self.due then self.due = nil end
  elseif self.received < #self.sent - 1 then
    self.echoes = false
  end
end

---@param frame string
function Echo:note_sent(frame)
  local chosen = self.framing
  self.sent, self.received = frame, 0
  if self.echoes ~= nil then return end
  self.due = clock.now() + #frame * chosen.byte_time + chosen.pause_limit
  self.alarm:set(self.due)
end

---An echo that noise has damaged shows neither that the line has one, nor that it has none.
---@param device integer
---@param frame_pdu string
---@return boolean
function Echo:is_ours(device, frame_pdu)
  local sent = self.sent
  if not sent then return false end
  self.sent = nil
  local frame = codec.build_rtu(device, frame_pdu)
  if frame ~= sent then
    if self.echoes == nil and self.received - #frame < #sent - 1 then self.echoes = false end
    return false
  end
  if self.framing.echo == nil and not pdu.fits(frame_pdu, frame_pdu) then self.echoes = true end
  return self.echoes ~= false
end

function Echo:close()
  self.alarm:set(nil)
end

return Echo
