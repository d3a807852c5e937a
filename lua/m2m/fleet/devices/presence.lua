-- Which devices count as connected. UDP has no close, so there a device with no keep-alive counts for
-- a while after each datagram.

local clock = require "m2m.loop.clock"
local loop = require "m2m.loop"

---@class m2m.FleetPresence
---@field count integer
---@field private present table<string, true|{deadline: number, timer: m2m.Timer}> by device
---@field private on_lapse fun(device: string)
local Presence = {}
Presence.__index = Presence

local AFTER_DATAGRAM = 300 -- seconds

---@param on_lapse fun(device: string) hears that a UDP device has been silent for too long
---@return m2m.FleetPresence
function Presence.new(on_lapse)
  return setmetatable({ present = {}, count = 0, on_lapse = on_lapse }, Presence)
end

---@param device string
---@return boolean
function Presence:has(device)
  return self.present[device] ~= nil
end

---A deadline that moves costs nothing: its timer rings early, and is set again.
---@private
---@param device string
---@param lease {deadline: number, timer: m2m.Timer?}
function Presence:watch(device, lease)
  lease.timer = loop.at(lease.deadline, function()
    if clock.now() < lease.deadline then return self:watch(device, lease) end
    self:drop(device)
    self.on_lapse(device)
  end)
end

---@param device string
---@param may_lapse boolean nothing else will tell that it has gone
---@return boolean is_news it did not count until now
function Presence:note(device, may_lapse)
  local before = self.present[device]
  if before and may_lapse == (before ~= true) then
    if may_lapse then before.deadline = clock.now() + AFTER_DATAGRAM end
    return false
  end
  self:drop(device)
  local lease = not may_lapse or { deadline = clock.now() + AFTER_DATAGRAM }
  self.present[device], self.count = lease, self.count + 1
  if may_lapse then self:watch(device, lease) end
  return not before
end

---@param device string
---@return boolean is_news it counted until now
function Presence:drop(device)
  local lease = self.present[device]
  if not lease then return false end
  self.present[device], self.count = nil, self.count - 1
  if lease ~= true then lease.timer:cancel() end
  return true
end

return Presence
