-- A watcher's alarms: one for each leaf that is, or has just been, beyond the threshold.

local Ledger = require "m2m.tree.watch.ledger"
local clock = require "m2m.loop.clock"
local loop = require "m2m.loop"

---@class m2m.LeafAlarm
---@field raised boolean
---@field side "above"|"below" where the value last was beyond
---@field value number
---@field caller? m2m.Caller
---@field timer? m2m.Timer raises or clears it

---@class m2m.Threshold
---@field private above? number
---@field private below? number
---@field private hysteresis number
---@field private raise_after number
---@field private clear_after number
---@field private alarms m2m.Ledger
---@field private tell m2m.Tell
---@field private cancelled? boolean
local Threshold = {}
Threshold.__index = Threshold

---@param owner string
---@param options m2m.WatchOptions
---@param tell m2m.Tell
---@return m2m.Threshold
function Threshold.new(owner, options, tell)
  local debounce = options.debounce or 0
  return setmetatable({
    above = options.above, below = options.below, hysteresis = options.hysteresis or 0,
    raise_after = math.max(options.hold or 0, debounce), clear_after = debounce,
    alarms = Ledger.new(owner), tell = tell,
  }, Threshold)
end

---@private
---@param value number
---@param alarm? m2m.LeafAlarm
---@return "above"|"below"|nil side nil if the value is as it should be
function Threshold:side_of(value, alarm)
  if self.above and value > self.above then return "above" end
  if self.below and value < self.below then return "below" end
  local side = alarm and alarm.raised and alarm.side
  if side == "above" and value > self.above - self.hysteresis then return side end
  if side == "below" and value < self.below + self.hysteresis then return side end
end

---@private
---@param path string
---@param alarm m2m.LeafAlarm
function Threshold:flip(path, alarm)
  alarm.raised, alarm.timer = not alarm.raised, nil
  if not alarm.raised then self.alarms:remove(path) end
  self.tell(path, alarm.value, alarm.caller, not alarm.raised)
end

---@private
---@param path string
---@param alarm m2m.LeafAlarm
---@param is_beyond boolean
function Threshold:judge(path, alarm, is_beyond)
  if is_beyond == alarm.raised then
    if alarm.timer then alarm.timer:cancel() end
    alarm.timer = nil
    if not alarm.raised then self.alarms:remove(path) end
  elseif not alarm.timer then
    local delay = alarm.raised and self.clear_after or self.raise_after
    if delay == 0 then return self:flip(path, alarm) end
    alarm.timer = loop.at(clock.now() + delay, function() self:flip(path, alarm) end)
  end
end

---@param path string
---@param value m2m.Value ignored unless it is a number
---@param caller? m2m.Caller
function Threshold:take(path, value, caller)
  if self.cancelled or type(value) ~= "number" or value ~= value then return end
  local alarm = self.alarms.entries[path]
  local side = self:side_of(value, alarm)
  if not alarm then
    alarm = side and { raised = false }
    if not (alarm and self.alarms:put(path, alarm)) then return end
  end
  if alarm.value ~= value then alarm.value, alarm.caller = value, caller end
  alarm.side = side or alarm.side
  self:judge(path, alarm, side ~= nil)
end

---@param sample m2m.Sample
function Threshold:take_sample(sample)
  for path, value in pairs(sample) do self:take(path, value) end
end

---A hold counts from the start of the watch. With none, the first sample raises the alarm, since
---the script does not have its watcher yet.
---@param stored m2m.Sample
function Threshold:begin(stored)
  if self.raise_after > 0 then self:take_sample(stored) end
end

---The script may do this in the middle of a sample.
function Threshold:cancel()
  self.cancelled = true
  for _, alarm in pairs(self.alarms.entries) do
    if alarm.timer then alarm.timer:cancel() end
  end
end

return Threshold
