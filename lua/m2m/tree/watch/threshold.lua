-- The filter of a watch with `above` or `below`: emits when a leaf's alarm is raised, and when it clears.

local clock = require "m2m.loop.clock"
local loop = require "m2m.loop"

---A leaf has an alarm only while that is raised, has a timer that will raise it, or is to be emitted.
---@class m2m.LeafAlarm
---@field raised boolean
---@field side? m2m.Side where the value last was beyond the threshold
---@field value? number the latest
---@field caller? m2m.Caller who wrote that value
---@field timer? m2m.Timer runs while the value disagrees with `raised`, and toggles it
---@field must_emit? boolean even with no toggle, once a value agrees with `raised`

---@class m2m.Threshold
---@field private limits m2m.ThresholdLimits
---@field private state? m2m.AlarmState
---@field private sampler m2m.Sampler
---@field private raise_after number
---@field private clear_after number
---@field private alarms m2m.LeafMap
---@field private latest? m2m.LeafMap each leaf's `value` and `caller`, if they may have to be judged again
---@field private emits_after_stale boolean
---@field private emit m2m.Emit
---@field private cancelled? boolean
local Threshold = {}
Threshold.__index = Threshold

local RAISED = { raised = true }

---@param owner string names it in the log
---@param options m2m.WatchOptions
---@param emit m2m.Emit
---@param sampler m2m.Sampler
---@param limits m2m.ThresholdLimits
---@param state? m2m.AlarmState
---@return m2m.Threshold
function Threshold.new(owner, options, emit, sampler, limits, state)
  local debounce = options.debounce or 0
  local raise_after = math.max(options.hold or 0, debounce)
  local self = setmetatable({
    limits = limits, state = state, sampler = sampler, raise_after = raise_after, clear_after = debounce,
    alarms = sampler:new_map(owner), emit = emit, emits_after_stale = (options.on_stale or state) ~= nil,
  }, Threshold)
  if state or next(limits.sources) then self.latest = sampler:new_map(owner) end
  limits:follow(owner, options.period, function() self:judge_again() end)
  if state then
    state.stored:follow(function() self:judge_again() end)
  elseif raise_after > 0 then
    -- A hold counts from now. With none, the first poll raises the alarm, once the script has its watcher.
    self:add_sample(sampler:stored_values())
  end
  return self
end

---@private
---@param leaf string
---@param alarm m2m.LeafAlarm
function Threshold:announce(leaf, alarm)
  alarm.must_emit = false
  if not alarm.raised then self.alarms:remove(leaf) end
  self.emit(alarm.raised and "raise" or "clear", leaf, alarm.value, alarm.caller)
end

---@private
---@param leaf string
---@param alarm m2m.LeafAlarm
function Threshold:toggle(leaf, alarm)
  alarm.raised, alarm.timer = not alarm.raised, nil
  self:announce(leaf, alarm)
end

---@param alarm m2m.LeafAlarm
local function stop_count(alarm)
  if alarm.timer then alarm.timer:cancel() end
  alarm.timer = nil
end

---Starts the count towards raising or clearing an alarm, or stops it if the value has gone back.
---@private
---@param leaf string
---@param alarm m2m.LeafAlarm
---@param is_beyond boolean
function Threshold:update(leaf, alarm, is_beyond)
  if is_beyond == alarm.raised then
    stop_count(alarm)
    if alarm.must_emit then
      self:announce(leaf, alarm)
    elseif not alarm.raised then
      self.alarms:remove(leaf)
    end
  elseif not alarm.timer then
    local delay = alarm.raised and self.clear_after or self.raise_after
    if delay == 0 then
      self:toggle(leaf, alarm)
    else
      alarm.timer = loop.at(clock.now() + delay, function() self:toggle(leaf, alarm) end)
    end
  end
end

---Stops the leaf's count, and has its next value emit.
---@private
---@param leaf string
---@return m2m.LeafAlarm
function Threshold:interrupt(leaf)
  local alarm = self.alarms.entries[leaf] or { raised = false }
  stop_count(alarm)
  alarm.must_emit = true
  self.alarms:put(leaf, alarm)
  return alarm
end

---@private
---@param leaf string
---@param value number
---@param caller? m2m.Caller
function Threshold:judge(leaf, value, caller)
  local limits = self.limits
  if self.cancelled or not limits:refresh() then return end
  local stored = self.state and self.state.stored
  if stored and stored:has_changed() then self:interrupt(leaf).raised = stored:read() end
  local alarm = self.alarms.entries[leaf]
  local written = limits:is_on_threshold(value) and value or self.sampler:as_written(leaf, value)
  local side = limits:side_of(written, alarm)
  if side and not alarm then
    alarm = { raised = false }
    if not self.alarms:put(leaf, alarm) then return end
  end
  if alarm then
    -- A poll has no caller, and must not erase the one who wrote the value that it reads.
    if alarm.value ~= value then alarm.value, alarm.caller = value, caller end
    if side then alarm.side = side end
    self:update(leaf, alarm, side ~= nil)
  end
  if self.state then self.state:note_value(value, limits:side_of(written, RAISED) == nil) end
end

---@package
function Threshold:judge_again()
  local leaves = {}
  for leaf in pairs(self.latest.entries) do leaves[#leaves + 1] = leaf end
  for _, leaf in ipairs(leaves) do
    local latest = self.latest.entries[leaf]
    if latest and not self.sampler:is_withdrawn(leaf) then self:judge(leaf, latest.value, latest.caller) end
  end
end

---@param leaf string
---@param value m2m.Sampled ignored if it is NaN or no number
---@param caller? m2m.Caller
function Threshold:add(leaf, value, caller)
  if type(value) ~= "number" or value ~= value then return end
  if self.latest then
    local latest = self.latest.entries[leaf]
    if not latest or latest.value ~= value then self.latest:put(leaf, { value = value, caller = caller }) end
  end
  self:judge(leaf, value, caller)
end

---@param sample m2m.Sample
function Threshold:add_sample(sample)
  for leaf, value in pairs(sample) do self:add(leaf, value) end
end

---A leaf that has gone stale keeps its alarm as it is.
---@param leaf string
function Threshold:withdraw(leaf)
  if self.latest then self.latest:remove(leaf) end
  if self.emits_after_stale then self:interrupt(leaf) end
end

---The script may do this in the middle of a sample, whose other leaves must then start no timer.
function Threshold:cancel()
  self.cancelled = true
  self.limits:cancel()
  for _, alarm in pairs(self.alarms.entries) do stop_count(alarm) end
end

return Threshold
