-- Carries an uplink over TCP or UDP: a device's end, on a connection that keeps coming back.

local Alarm = require "m2m.loop.alarm"
local DeviceEnd = require "m2m.m3da.device.stack"
local Link = require "m2m.net.link"
local clock = require "m2m.loop.clock"
local jobs = require "m2m.loop.jobs"
local log = require "m2m.base.log"

---@class m2m.Carrier: m2m.LinkHandler
---@field problem? string nil unless the last connection or attempt ended badly
---@field private settings m2m.DeviceEndOptions
---@field private link m2m.Link
---@field private alarm m2m.Alarm
---@field private current? m2m.DeviceEnd
---@field private pump_queued? boolean
local Carrier = {}
Carrier.__index = Carrier

local MAX_BACKLOG = 8 << 20

---@param server m2m.Address
---@param settings m2m.DeviceEndOptions
---@param backoff m2m.Backoff
---@return m2m.Carrier
function Carrier.open(server, settings, backoff)
  local self = setmetatable({ settings = settings }, Carrier)
  self.link = Link.new(server, self, backoff, settings.timeout)
  self.alarm = Alarm.new(function() self:pump_soon() end)
  self.link:start()
  return self
end

---Sends all that there is to send.
---@private
function Carrier:pump()
  while self.current do
    local bytes, hang_up = self.current:poll(clock.now())
    if hang_up then return self.link:drop(hang_up) end
    if not bytes then return self.alarm:set(self.current:deadline()) end
    self.link.stream:write(bytes)
  end
end

---@param self m2m.Carrier
local function pump_or_retry(self)
  self.pump_queued = false
  if not jobs.protect(self.pump, self) then self.link:drop "an internal error" end
end

---Outside any task, so that the limits on a script do not stop its records from leaving.
---@private
function Carrier:pump_soon()
  if not self.pump_queued then jobs.defer(pump_or_retry, self) end
  self.pump_queued = true
end

---Whatever else is stored in this turn of the loop leaves in the same batch.
function Carrier:on_record()
  self:pump_soon()
  if not self.current and not self.problem then self.link:retry_now() end
end

---Asks the server for commands now, whatever the back-off.
function Carrier:wake()
  if not self.current then return self.link:retry_now() end
  self.current.session:hurry()
  self:pump_soon()
end

function Carrier:on_connect()
  self.current = DeviceEnd.new(self.settings, self.link.stream.is_datagram, clock.now())
  self.link.stream.max_backlog = MAX_BACKLOG
  self:pump_soon()
end

---@param bytes string
function Carrier:on_data(bytes)
  local delivery, current = self.settings.delivery, self.current
  local steps = delivery.steps
  current:receive(bytes, clock.now())
  local has_progressed = delivery.steps > steps
  if has_progressed then self.link.backoff:reset() end
  -- A server may take each poll, and hang up on the batch that follows.
  if self.problem and current.session.answered and (has_progressed or not delivery:has_records()) then
    log.info("m3da: reached %s", self.link.address)
    self.problem = nil
  end
  self:pump()
end

---A server hangs up without a word on a wrong key, and Sierra Wireless's does on its own errors too.
---@private
---@param lost? m2m.M3daRequest
---@return string words to add to the message
function Carrier:guess_cause(lost)
  local keys = self.settings.keys
  if not (keys and keys:is_doubted()) then return "" end
  if not (lost and lost.count) then return "; it seems to refuse our key" end
  if self.settings.delivery.has_reached then return "; it may have failed on the batch" end
  return "; it seems to refuse our key, or else has failed on the batch"
end

---@param message string
function Carrier:on_down(message)
  local session, delivery = self.current and self.current.session, self.settings.delivery
  local parted_well, lost = session and session.answered, session and session.awaited
  if session then message = message .. self:guess_cause(lost) end
  if lost then delivery:note_loss(lost, session.has_timed_out or self.current:is_datagram(), clock.now()) end
  self.current = nil
  self.alarm:set(nil)
  if parted_well then
    if delivery:has_records() then self.link:retry_now() end
  elseif message ~= self.problem then
    log.limited("m3da: %s; will try again", message)
    self.problem = message
  end
end

---@return boolean
function Carrier:is_connected()
  return self.current ~= nil
end

function Carrier:close()
  if self.current then self.current:abandon "the uplink is closed" end
  self.current = nil
  self.link:close()
  self.alarm:set(nil)
end

return Carrier
