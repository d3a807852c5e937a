-- A report's windows: sums up each leaf's samples, and sends the aggregates as each window ends.
--
-- A leaf takes the same memory however many samples it has. No sample counts towards two sums that are
-- stored: the baseline has no sum, and a leaf with a sum goes on into the next window only if that sum
-- could not be stored.

local LeafMap = require("m2m.tree.watch.samples").LeafMap
local jobs = require "m2m.loop.jobs"
local timers = require "m2m.loop.timers"

---@alias m2m.Aggregate "min"|"max"|"mean"|"sum"|"last"
---@alias m2m.Aggregates m2m.Aggregate|m2m.Aggregate[]

---The running statistics of one leaf.
---@class m2m.Accumulator
---@field private last m2m.Value
---@field private count integer of the finite numbers, which alone make up the other fields
---@field private min? number
---@field private max? number
---@field private integers integer their sum, which wraps around
---@field private wraps integer how often it has, upwards less downwards
---@field private floats? number their sum
local Accumulator = {}
Accumulator.__index = Accumulator

---@return m2m.Accumulator
function Accumulator.new()
  return setmetatable({ count = 0, integers = 0, wraps = 0 }, Accumulator)
end

---@param value m2m.Value
function Accumulator:add(value)
  self.last = value
  -- An infinity less itself is NaN, as NaN is.
  if type(value) ~= "number" or value - value ~= 0 then return end
  self.count = self.count + 1
  self.min, self.max = math.min(self.min or value, value), math.max(self.max or value, value)
  if math.type(value) == "float" then
    self.floats = (self.floats or 0) + value
    return
  end
  local sum = self.integers + value
  if value > 0 and sum < self.integers then self.wraps = self.wraps + 1 end
  if value < 0 and sum > self.integers then self.wraps = self.wraps - 1 end
  self.integers = sum
end

---@private
---@return number sum an integer if all the numbers were, and it fits
function Accumulator:sum()
  if self.wraps == 0 and not self.floats then return self.integers end
  return self.wraps * 2.0 ^ 64 + self.integers + (self.floats or 0)
end

---@param name m2m.Aggregate
---@return m2m.Value? value nil if it needs a finite number, and there was none
function Accumulator:aggregate(name)
  if name == "last" then return self.last end
  if self.count == 0 then return nil end
  if name == "min" then return self.min end
  if name == "max" then return self.max end
  if name == "sum" then return self:sum() end
  -- Rounding must not make the mean of equal values differ from them.
  return math.min(math.max(self:sum() / self.count, self.min), self.max) * 1.0
end

---@return boolean is_numeric false for a leaf of strings or booleans
function Accumulator:is_numeric()
  return self.count > 0 or type(self.last) == "number"
end

---@class m2m.Window
---@field private report m2m.Report
---@field private aggregate m2m.Aggregates|table<string, m2m.Aggregates>
---@field private accumulators m2m.LeafMap
---@field private timer m2m.Interval
local Window = {}
Window.__index = Window

---@param report m2m.Report
---@param options m2m.ReportOptions with `window` and `aggregate`
---@return m2m.Window
function Window.new(report, options)
  local self = setmetatable({
    report = report, aggregate = options.aggregate, accumulators = LeafMap.new(report.owner),
  }, Window)
  -- Deferred, so that a sample that is due at the same moment goes first.
  self.timer = timers.every(options.window, function() jobs.defer(Window.flush, self) end)
  return self
end

---A single aggregate is sent at the leaf's path, and several each add their name to it.
---@private
---@param leaf string
---@param accumulator m2m.Accumulator
---@return table<m2m.Aggregate, string> paths
function Window:paths_of(leaf, accumulator)
  if not accumulator:is_numeric() then return { last = leaf } end
  local names = self.report:setting_for(self.aggregate, leaf) or "last"
  if type(names) == "string" then return { [names] = leaf } end
  if #names == 1 then return { [names[1]] = leaf } end
  local paths = {}
  for _, name in ipairs(names) do paths[name] = leaf .. "." .. name end
  return paths
end

---The first values are a window of their own. It has no sums, which each start would add to.
---@private
---@param sample m2m.Sample
function Window:send_baseline(sample)
  local values = {}
  for leaf, value in pairs(sample) do
    local accumulator = Accumulator.new()
    accumulator:add(value)
    for name, path in pairs(self:paths_of(leaf, accumulator)) do
      if name ~= "sum" then values[path] = accumulator:aggregate(name) end
    end
  end
  self.report:store(values)
end

---@param leaf string
---@param value m2m.Value
function Window:add(leaf, value)
  local accumulator = self.accumulators.entries[leaf] or Accumulator.new()
  if self.accumulators:put(leaf, accumulator) then accumulator:add(value) end
end

---@param sample m2m.Sample
---@param is_first boolean
function Window:add_sample(sample, is_first)
  if is_first then
    self:send_baseline(sample)
  else
    for leaf, value in pairs(sample) do self:add(leaf, value) end
  end
end

---Ends the window. A leaf whose aggregates cannot be stored goes on into the next one.
function Window:flush()
  local ended, values = self.accumulators.entries, {}
  self.accumulators = LeafMap.new(self.report.owner)
  for leaf, accumulator in pairs(ended) do
    for name, path in pairs(self:paths_of(leaf, accumulator)) do
      values[path] = accumulator:aggregate(name)
    end
  end
  local failed = self.report:store(values)
  if next(failed) == nil then return end
  for leaf, accumulator in pairs(ended) do
    local paths = self:paths_of(leaf, accumulator)
    -- A record that was split may be stored in part, and a sum must not count twice.
    if paths.sum then paths = { sum = paths.sum } end
    for _, path in pairs(paths) do
      if failed[path] ~= nil then self.accumulators:put(leaf, accumulator) end
    end
  end
end

function Window:close()
  self.timer:cancel()
  self:flush()
end

return Window
