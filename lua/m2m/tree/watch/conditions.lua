-- tree:watch with options: thresholds, debouncing, polling and stale values.
--
-- A sampler feeds each leaf's values to a filter, which decides when to call the script. A watch with
-- `above` or `below` has a `Threshold` for its filter, and any other has a `ChangeFilter`. Both judge each
-- leaf by itself, and neither waits. The script runs inside `emit`, where it may write to the tree or
-- cancel the watch, so a filter updates a leaf's state before it emits.

local Sampler = require "m2m.tree.watch.sampler"
local Watchers = require "m2m.tree.watch"
local check = require "m2m.base.check"
local decimal = require "m2m.base.decimal"
local null = require("m2m.core").bysant.null

local conditions = {}

---@class m2m.WatchOptions
---@field above? number|string
---@field below? number|string
---@field clear? number|string
---@field state? string
---@field hysteresis? number
---@field hold? number
---@field debounce? number
---@field period? number
---@field on_clear? m2m.WatchFunction
---@field on_stale? m2m.WatchFunction

---@alias m2m.WatchEventName "change"|"raise"|"clear"|"stale"

---Calls the script's function for an event, if it has one. It never waits.
---@alias m2m.Emit fun(event: m2m.WatchEventName, leaf: string, value: m2m.Sampled?, caller: m2m.Caller?)

local WHERE = "tree:watch"
local LIMIT = check.expect("a number or a leaf's path", function(limit)
  return check.number.test(limit) or check.text.test(limit)
end)
local OPTIONS = {
  above = LIMIT, below = LIMIT, clear = LIMIT, state = check.text,
  hysteresis = check.expect("a number, 0 or more", check.seconds.test), hold = check.seconds,
  debounce = check.seconds, period = check.period, on_clear = check.func, on_stale = check.func,
}

---@param low? number|string
---@param high? number|string
---@return boolean false if either is not a number
local function is_inverted(low, high)
  return type(low) == "number" and type(high) == "number" and low > high
end

---@param options m2m.WatchOptions
---@return string? problem
local function find_contradiction(options)
  local above, below, clear = options.above, options.below, options.clear
  for _, name in ipairs { "hysteresis", "hold", "on_clear", "clear", "state" } do
    if options[name] and not (above or below) then return ("'%s' needs 'above' or 'below'"):format(name) end
  end
  if clear and options.hysteresis then return "'clear' and 'hysteresis' both say where an alarm ends" end
  if clear and above and below then return "'clear' is for one threshold; give a band 'hysteresis'" end
  if is_inverted(clear, above) then return "'clear' is over 'above'" end
  if is_inverted(below, clear) then return "'clear' is under 'below'" end
  if is_inverted(below, above) then return "'below' is over 'above', so every value would raise the alarm" end
  if type(above) ~= "number" or type(below) ~= "number" then return nil end
  if is_inverted(options.hysteresis, decimal.subtract(above, below)) then
    return "'hysteresis' is wider than the band from 'below' to 'above', so no alarm could end"
  end
  return nil
end

---The script's functions are called through a watcher of their own, which keeps the calls in order
---and limits those that wait.
---@param path string
---@param handlers table<m2m.WatchEventName, function>
---@return m2m.Emit
---@return m2m.Watcher emitter cancel it to drop the calls that have not begun
local function new_emitter(path, handlers)
  local watchers = Watchers.new()
  local emitter = watchers:add(path, function(call, leaf, caller) call.fn(call.value, leaf, caller) end)
  local function emit(event, leaf, value, caller)
    if handlers[event] then watchers:notify(leaf, { fn = handlers[event], value = value }, caller) end
  end
  return emit, emitter
end

---@param tree m2m.Tree
---@param path string
---@param options m2m.WatchOptions
---@param handlers table<m2m.WatchEventName, function>
---@return m2m.Emit
---@return m2m.AlarmState
local function new_state(tree, path, options, handlers)
  local state = require("m2m.tree.watch.state").new(tree, path, options, handlers)
  return function(event, _, value, caller) state:emit(event, value, caller) end, state
end

---Passes values on to a filter, and emits once for each leaf that goes stale.
---@class m2m.WatchInput
---@field filter m2m.Threshold|m2m.ChangeFilter
---@field emit m2m.Emit
---@field stale m2m.LeafMap
---@field needs_numbers boolean
---@field only? string the one leaf that counts
local Input = {}
Input.__index = Input

---@param value m2m.Sampled
---@return boolean is_missing NaN is how many sensors tell of a fault, and a threshold cannot judge it
function Input:is_missing(value)
  return value == null or self.needs_numbers and value ~= value
end

---@param leaf string
---@param value m2m.Sampled
---@param caller? m2m.Caller
function Input:add(leaf, value, caller)
  if self.only and leaf ~= self.only then return end
  if not self:is_missing(value) then
    self.stale:remove(leaf)
    self.filter:add(leaf, value, caller)
  elseif not self.stale.entries[leaf] and self.stale:put(leaf, true) then
    self.filter:withdraw(leaf)
    self.emit("stale", leaf)
  end
end

---@param sample m2m.Sample
---@param is_first boolean
function Input:add_sample(sample, is_first)
  for leaf, value in pairs(sample) do
    if self:is_missing(value) or self.only and leaf ~= self.only then
      sample[leaf] = nil
      self:add(leaf, value)
    else
      self.stale:remove(leaf)
    end
  end
  self.filter:add_sample(sample, is_first)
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

  local limits = (options.above or options.below) and require("m2m.tree.watch.limits").new(tree, options)
  local handlers = { change = fn, raise = fn, clear = options.on_clear, stale = options.on_stale }
  local emit, emitter, state, filter
  if options.state then
    emit, state = new_state(tree, path, options, handlers)
  else
    emit, emitter = new_emitter(path, handlers)
  end
  local owner = ("a watcher of '%s'"):format(path)
  local sampler = Sampler.new(tree, path, (options.on_stale or state) and "unreadable" or nil)
  if limits then
    filter = require("m2m.tree.watch.threshold").new(owner, options, emit, sampler, limits, state)
  else
    filter = require("m2m.tree.watch.changes").new(owner, options, emit, sampler)
  end
  local input = filter --[[@as m2m.WatchInput]]
  if options.on_stale or state then
    input = setmetatable({
      filter = filter, emit = emit, stale = sampler:new_map(owner), needs_numbers = limits ~= nil,
      only = state and path,
    }, Input)
  end

  if limits or options.period or options.on_stale then
    sampler:poll(owner, options.period, function(...) input:add_sample(...) end)
  end
  local watcher = sampler:watch(function(...) input:add(...) end)
  table.insert(watcher.stops, function()
    (state or emitter):cancel()
    filter:cancel()
    sampler:stop_polling()
  end)
  return watcher
end

return conditions
