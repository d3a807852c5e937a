-- tree:watch with options. What the tree tells and what is polled go through a filter, which
-- decides when the script hears of it.

local Changes = require "m2m.tree.watch.changes"
local Sampler = require "m2m.tree.watch.sampler"
local Threshold = require "m2m.tree.watch.threshold"
local Watchers = require "m2m.tree.watch"
local check = require "m2m.base.check"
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

---How a filter reaches the script. It never waits.
---@alias m2m.Tell fun(path: string, value: m2m.Value, caller: m2m.Caller?, has_cleared: boolean?)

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
  for _, name in ipairs { "hysteresis", "hold", "on_clear" } do
    if options[name] and not (above or below) then return ("'%s' needs 'above' or 'below'"):format(name) end
  end
  if not (above and below) then return nil end
  if below > above then return "'below' is over 'above', so every value would raise the alarm" end
  if options.hysteresis and options.hysteresis > above * 1.0 - below then
    return "'hysteresis' is wider than the band from 'below' to 'above', so no alarm could end"
  end
end

---The script's functions are called through a watcher of their own, which keeps the calls in order
---and limits those that wait.
---@param path string
---@param fn m2m.WatchFunction
---@param on_clear? m2m.WatchFunction
---@return m2m.Tell
---@return m2m.Watcher outlet
local function open_outlet(path, fn, on_clear)
  local watchers = Watchers.new()
  local outlet = watchers:add(path, function(news, leaf, caller) news.handler(news.value, leaf, caller) end)
  return function(leaf, value, caller, has_cleared)
    if has_cleared and not on_clear then return end
    watchers:notify(leaf, { handler = has_cleared and on_clear or fn, value = value }, caller)
  end, outlet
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

  local owner, has_threshold = ("a watcher of '%s'"):format(path), options.above or options.below
  local tell, outlet = open_outlet(path, fn, options.on_clear)
  local filter = (has_threshold and Threshold or Changes).new(owner, options, tell)
  filter:begin(samples.stored(tree, path))

  local sampler = (has_threshold or options.period)
    and Sampler.start(owner, tree, path, options.period, function(...) filter:take_sample(...) end)
  local watcher = tree.watchers:add(path, function(value, changed, caller)
    for leaf, leaf_value in pairs(samples.of(changed, value)) do
      if sampler then sampler:supersede(leaf) end
      filter:take(leaf, leaf_value, caller)
    end
  end)
  table.insert(watcher.stops, function()
    outlet:cancel()
    filter:cancel()
    if sampler then sampler:cancel() end
  end)
  return watcher
end

return conditions
