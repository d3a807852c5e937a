-- Which devices count as connected. UDP has no close, so there a device counts for a while after
-- each datagram.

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

---A device's older connection must have been dropped.
---@param device string
---@param is_datagram boolean
---@return boolean is_news it did not count until now
function Presence:note(device, is_datagram)
  local before = self.present[device]
  local lease = before or not is_datagram or {}
  if is_datagram then lease.deadline = clock.now() + AFTER_DATAGRAM end
  if before then return false end
  self.present[device], self.count = lease, self.count + 1
  if is_datagram then self:watch(device, lease) end
  return true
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
