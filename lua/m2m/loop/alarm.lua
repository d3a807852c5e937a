-- Wakes a state machine by its deadline. A deadline that moves later costs nothing: the alarm
-- rings early, and the machine then names the new one.

local loop = require "m2m.loop"

---@class m2m.Alarm
---@field private ring fun()
---@field private time? number
---@field private timer? m2m.Timer
local Alarm = {}
Alarm.__index = Alarm

---@param fn fun()
---@return m2m.Alarm
function Alarm.new(fn)
  local alarm = setmetatable({}, Alarm)
  function alarm.ring()
    alarm.time, alarm.timer = nil, nil
    fn()
  end
  return alarm
end

---@param time? number nil turns it off
function Alarm:set(time)
  if time and self.time and self.time <= time then return end
  if self.timer then self.timer:cancel() end
  self.time, self.timer = time, time and loop.at(time, self.ring)
end

return Alarm
