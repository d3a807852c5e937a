-- The limits of a threshold: `above`, `below` and `clear`, each a number or the path of a leaf that has one.

local Sampler = require "m2m.tree.watch.sampler"
local check = require "m2m.base.check"
local decimal = require "m2m.base.decimal"

---@alias m2m.Side "above"|"below"

---@class m2m.Limits.Source
---@field path string
---@field sampler m2m.Sampler
---@field leaf? m2m.Leaf if it holds its own value
---@field watcher? m2m.Watcher

---@class m2m.ThresholdLimits
---@field sources table<string, m2m.Limits.Source> by option, for those that are paths
---@field private numbers table<string, number> by option; a leaf that loses its value keeps its last here
---@field private hysteresis number
---@field private ends table<m2m.Side, number> where an alarm on each side ends
local Limits = {}
Limits.__index = Limits

---@param tree m2m.Tree
---@param name string of the option
---@param path string
---@return m2m.Limits.Source
local function find_source(tree, name, path)
  local node, problem = tree:find(path), nil
  if not node then
    problem = "is not in the tree" .. check.suggestion(path, tree.nodes)
  elseif node.kind == "branch" then
    problem = "is a branch"
  elseif node.kind == "leaf" and (node.options.command or node.type and not node.type.is_number) then
    problem = "holds no number"
  end
  if not node or problem then
    check.misuse("tree:watch: '%s' must be a number or a leaf's path, and '%s' %s", name, path, problem)
  end
  local is_stored = node and node.kind == "leaf" and not node.options.get
  return { path = path, sampler = Sampler.new(tree, path), leaf = is_stored and node or nil }
end

---@param tree m2m.Tree
---@param options m2m.WatchOptions
---@return m2m.ThresholdLimits
function Limits.new(tree, options)
  local self = setmetatable({ sources = {}, numbers = {}, hysteresis = options.hysteresis or 0 }, Limits)
  for _, name in ipairs { "above", "below", "clear" } do
    local limit = options[name]
    if type(limit) == "string" then
      self.sources[name] = find_source(tree, name, limit)
    else
      self.numbers[name] = limit
    end
  end
  self:compute_ends()
  return self
end

---@private
function Limits:compute_ends()
  local above, below, clear = self.numbers.above, self.numbers.below, self.numbers.clear
  self.ends = {
    above = above and (clear or decimal.subtract(above, self.hysteresis)),
    below = below and (clear or decimal.subtract(below, -self.hysteresis)),
  }
end

---@private
---@param name string of the option
---@param value any ignored if it is NaN or no number
function Limits:update(name, value)
  if type(value) ~= "number" or value ~= value then return end
  local source = self.sources[name]
  value = source.sampler:as_written(source.path, value)
  if value == self.numbers[name] then return end
  self.numbers[name] = value
  self:compute_ends()
end

---Reads the leaves themselves, so that setpoints which were written together take effect together.
---@return boolean are_known false until a leaf has given `above` or `below` a number
function Limits:refresh()
  for name, source in pairs(self.sources) do
    if source.leaf then self:update(name, source.leaf.value) end
  end
  return next(self.ends) ~= nil
end

---@param value number
---@return boolean
function Limits:is_on_threshold(value)
  return value == self.numbers.above or value == self.numbers.below
end

---@param value number
---@param alarm? m2m.LeafAlarm one that is raised with no side may be on either
---@return m2m.Side? side nil if the value is within bounds
function Limits:side_of(value, alarm)
  local numbers, ends = self.numbers, self.ends
  if numbers.above and value > numbers.above then return "above" end
  if numbers.below and value < numbers.below then return "below" end
  if not (alarm and alarm.raised) then return nil end
  if ends.above and alarm.side ~= "below" and value > ends.above then return "above" end
  if ends.below and alarm.side ~= "above" and value < ends.below then return "below" end
  return nil
end

---@param owner string names it in the log
---@param period? number
---@param on_change fun() a limit may have moved
function Limits:follow(owner, period, on_change)
  for name, source in pairs(self.sources) do
    local function update(_, value)
      if not source.leaf then self:update(name, value) end
      on_change()
    end
    source.watcher = source.sampler:watch(update)
    if not source.leaf then
      source.sampler:poll(owner, period, function(sample) update(source.path, sample[source.path]) end)
    end
  end
end

function Limits:cancel()
  for _, source in pairs(self.sources) do
    source.sampler:stop_polling()
    if source.watcher then source.watcher:cancel() end
  end
end

return Limits
