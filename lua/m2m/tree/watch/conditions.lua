-- tree:watch with options: thresholds, debouncing and polling.
--
-- A sampler feeds each leaf's values to a filter, which decides when to call the script. A watch with
-- `above` or `below` has a `Threshold` for its filter, and any other has a `ChangeFilter`. Both judge each
-- leaf by itself, and neither waits. The script runs inside `emit`, where it may write to the tree or
-- cancel the watch, so a filter updates a leaf's state before it emits.

local Sampler = require "m2m.tree.watch.sampler"
local Watchers = require "m2m.tree.watch"
local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local decimal = require "m2m.base.decimal"
local loop = require "m2m.loop"
local samples = require "m2m.tree.watch.samples"

local conditions = {}

---@class m2m.WatchOptions
---@field above? number
---@field below? number
---@field hysteresis? number
---@field hold? number
---@field debounce? number
---@field period? number
---@field on_clear? m2m.WatchFunction

---Calls the script's `fn`, or its `on_clear` if an alarm has cleared. It never waits.
---@alias m2m.Emit fun(leaf: string, value: m2m.Value, caller: m2m.Caller?, has_cleared: boolean?)

---Emits each change, once its leaf has been quiet for `debounce` seconds.
---@class m2m.ChangeFilter
---@field private debounce number
---@field private latest m2m.LeafMap the value of each leaf
---@field private bouncing m2m.LeafMap for a leaf that is not quiet yet, its `timer` and its value `before`
---@field private emit m2m.Emit
local ChangeFilter = {}
ChangeFilter.__index = ChangeFilter

---@param owner string names it in the log
---@param options m2m.WatchOptions
---@param emit m2m.Emit
---@param sampler m2m.Sampler
---@return m2m.ChangeFilter
function ChangeFilter.new(owner, options, emit, sampler)
  local self = setmetatable({
    debounce = options.debounce or 0, latest = sampler:new_map(owner), bouncing = sampler:new_map(owner),
    emit = emit,
  }, ChangeFilter)
  self:add_sample(sampler:stored_values(), true)
  return self
end

---@private
---@param leaf string
---@param before? m2m.Value
---@param value m2m.Value
---@param caller? m2m.Caller
function ChangeFilter:emit_when_quiet(leaf, before, value, caller)
  if self.debounce == 0 then
    self.emit(leaf, value, caller)
    return
  end
  local bounce = self.bouncing.entries[leaf] or { before = before }
  if not self.bouncing:put(leaf, bounce) then return end
  if bounce.timer then bounce.timer:cancel() end
  bounce.timer = loop.at(clock.now() + self.debounce, function()
    self.bouncing:remove(leaf)
    if not samples.same(bounce.before, value) then self.emit(leaf, value, caller) end
  end)
end

---@param leaf string
---@param value m2m.Value
---@param caller? m2m.Caller
function ChangeFilter:add(leaf, value, caller)
  local before = self.latest.entries[leaf]
  if samples.same(before, value) then return end
  self.latest:put(leaf, value)
  self:emit_when_quiet(leaf, before, value, caller)
end

---A leaf that there is no room for is left out, or it would seem to change at every poll.
---@param sample m2m.Sample
---@param is_first boolean a leaf that is new in the first sample has not changed
function ChangeFilter:add_sample(sample, is_first)
  self.latest:make_room(sample)
  for leaf, value in pairs(sample) do
    local before = self.latest.entries[leaf]
    if not samples.same(before, value) and self.latest:put(leaf, value) then
      if before ~= nil or not is_first then self:emit_when_quiet(leaf, before, value) end
    end
  end
end

function ChangeFilter:cancel()
  for _, bounce in pairs(self.bouncing.entries) do bounce.timer:cancel() end
end

---A leaf has an alarm only while that is raised, or has a timer that will raise it.
---@class m2m.LeafAlarm
---@field raised boolean
---@field side? "above"|"below" where the value last was beyond the threshold
---@field value? number the latest
---@field caller? m2m.Caller who wrote that value
---@field timer? m2m.Timer runs while the value disagrees with `raised`, and toggles it

---Emits when a leaf's alarm is raised, and when it clears.
---@class m2m.Threshold
---@field private above? number
---@field private below? number
---@field private clears_above? number where an alarm for being above ends
---@field private clears_below? number
---@field private sampler m2m.Sampler
---@field private raise_after number
---@field private clear_after number
---@field private alarms m2m.LeafMap
---@field private emit m2m.Emit
---@field private cancelled? boolean
local Threshold = {}
Threshold.__index = Threshold

---@param owner string names it in the log
---@param options m2m.WatchOptions
---@param emit m2m.Emit
---@param sampler m2m.Sampler
---@return m2m.Threshold
function Threshold.new(owner, options, emit, sampler)
  local debounce, hysteresis = options.debounce or 0, options.hysteresis or 0
  local raise_after = math.max(options.hold or 0, debounce)
  local self = setmetatable({
    above = options.above, below = options.below, sampler = sampler,
    clears_above = options.above and decimal.subtract(options.above, hysteresis),
    clears_below = options.below and decimal.subtract(options.below, -hysteresis),
    raise_after = raise_after, clear_after = debounce, alarms = sampler:new_map(owner), emit = emit,
  }, Threshold)
  -- A hold counts from now. With none, the first poll raises the alarm, once the script has its watcher.
  if raise_after > 0 then self:add_sample(sampler:stored_values()) end
  return self
end

---@private
---@param value number
---@param alarm? m2m.LeafAlarm
---@return "above"|"below"|nil side nil if the value is within bounds
function Threshold:side_of(value, alarm)
  if self.above and value > self.above then return "above" end
  if self.below and value < self.below then return "below" end
  if not (alarm and alarm.raised) then return nil end
  if alarm.side == "above" and value > self.clears_above then return "above" end
  if alarm.side == "below" and value < self.clears_below then return "below" end
  return nil
end

---@private
---@param leaf string
---@param alarm m2m.LeafAlarm
function Threshold:toggle(leaf, alarm)
  alarm.raised, alarm.timer = not alarm.raised, nil
  if not alarm.raised then self.alarms:remove(leaf) end
  self.emit(leaf, alarm.value, alarm.caller, not alarm.raised)
end

---Starts the count towards raising or clearing an alarm, or stops it if the value has gone back.
---@private
---@param leaf string
---@param alarm m2m.LeafAlarm
---@param is_beyond boolean
function Threshold:update(leaf, alarm, is_beyond)
  if is_beyond == alarm.raised then
    if alarm.timer then alarm.timer:cancel() end
    alarm.timer = nil
    if not alarm.raised then self.alarms:remove(leaf) end
  elseif not alarm.timer then
    local delay = alarm.raised and self.clear_after or self.raise_after
    if delay == 0 then
      self:toggle(leaf, alarm)
    else
      alarm.timer = loop.at(clock.now() + delay, function() self:toggle(leaf, alarm) end)
    end
  end
end

---@param leaf string
---@param value m2m.Value ignored if it is NaN or no number
---@param caller? m2m.Caller
function Threshold:add(leaf, value, caller)
  if self.cancelled or type(value) ~= "number" or value ~= value then return end
  local alarm = self.alarms.entries[leaf]
  local is_on_threshold = value == self.above or value == self.below
  local side = self:side_of(is_on_threshold and value or self.sampler:as_written(leaf, value), alarm)
  if not alarm then
    if not side then return end
    alarm = { raised = false }
    if not self.alarms:put(leaf, alarm) then return end
  end
  -- A poll has no caller, and must not erase the one who wrote the value that it reads.
  if alarm.value ~= value then alarm.value, alarm.caller = value, caller end
  if side then alarm.side = side end
  self:update(leaf, alarm, side ~= nil)
end

---@param sample m2m.Sample
function Threshold:add_sample(sample)
  for leaf, value in pairs(sample) do self:add(leaf, value) end
end

---The script may do this in the middle of a sample, whose other leaves must then start no timer.
function Threshold:cancel()
  self.cancelled = true
  for _, alarm in pairs(self.alarms.entries) do
    if alarm.timer then alarm.timer:cancel() end
  end
end

local WHERE = "tree:watch"
local OPTIONS = {
  above = check.number, below = check.number,
  hysteresis = check.expect("a number, 0 or more", check.seconds.test),
  hold = check.seconds, debounce = check.seconds, period = check.period, on_clear = check.func,
}

---@param options m2m.WatchOptions
---@return string? problem
local function find_contradiction(options)
  local above, below = options.above, options.below
  if above and below then
    if below > above then return "'below' is over 'above', so every value would raise the alarm" end
    if options.hysteresis and options.hysteresis > decimal.subtract(above, below) then
      return "'hysteresis' is wider than the band from 'below' to 'above', so no alarm could end"
    end
  elseif not (above or below) then
    for _, name in ipairs { "hysteresis", "hold", "on_clear" } do
      if options[name] then return ("'%s' needs 'above' or 'below'"):format(name) end
    end
  end
end

---The script's functions are called through a watcher of their own, which keeps the calls in order
---and limits those that wait.
---@param path string
---@param fn m2m.WatchFunction
---@param on_clear? m2m.WatchFunction
---@return m2m.Emit
---@return m2m.Watcher emitter cancel it to drop the calls that have not begun
local function new_emitter(path, fn, on_clear)
  local watchers = Watchers.new()
  local emitter = watchers:add(path, function(call, leaf, caller) call.fn(call.value, leaf, caller) end)
  local function emit(leaf, value, caller, has_cleared)
    if not has_cleared then
      watchers:notify(leaf, { fn = fn, value = value }, caller)
    elseif on_clear then
      watchers:notify(leaf, { fn = on_clear, value = value }, caller)
    end
  end
  return emit, emitter
end

---@param tree m2m.Tree
---@param path string
---@param fn m2m.WatchFunction
---@param options m2m.WatchOptions
---@return m2m.Watcher
function conditions.watch(tree, path, fn, options)
  local problem = find_contradiction(check.options(WHERE, options, OPTIONS))
  if problem then check.misuse("%s: %s", WHERE, problem) end
  if next(options) == nil then return tree.watchers:add(path, fn) end

  local owner, sampler = ("a watcher of '%s'"):format(path), Sampler.new(tree, path)
  local emit, emitter = new_emitter(path, fn, options.on_clear)
  local has_threshold = options.above or options.below
  local Filter = has_threshold and Threshold or ChangeFilter
  local filter = Filter.new(owner, options, emit, sampler)

  if has_threshold or options.period then
    sampler:poll(owner, options.period, function(...) filter:add_sample(...) end)
  end
  local watcher = sampler:watch(function(...) filter:add(...) end)
  table.insert(watcher.stops, function()
    emitter:cancel()
    filter:cancel()
    sampler:stop_polling()
  end)
  return watcher
end

return conditions
