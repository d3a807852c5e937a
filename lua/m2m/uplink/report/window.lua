-- A report's windows: sums up each leaf's samples, and sends the aggregates as each window ends.
--
-- A leaf takes the same memory however many samples it has. No sample counts towards two sums that are
-- stored: the baseline has no sum, and a leaf with a sum goes on into the next window only if that sum
-- could not be stored.
--
-- With no period the samples are changes, so a leaf's first sample in a window is the value that was
-- standing when the window began. That one counts for all but the sum.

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
---@field private standing? number it is in `min` and `max`, but not in `count` or the sums
local Accumulator = {}
Accumulator.__index = Accumulator

---@param standing? m2m.Value
---@return m2m.Accumulator
function Accumulator.new(standing)
  local self = setmetatable({ count = 0, integers = 0, wraps = 0 }, Accumulator)
  if type(standing) == "number" and standing - standing == 0 then
    self.standing, self.min, self.max = standing, standing, standing
  end
  return self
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
  if name == "min" then return self.min end
  if name == "max" then return self.max end
  if self.count == 0 then return name == "mean" and self.standing and self.standing * 1.0 or nil end
  if name == "sum" then return self:sum() end
  local mean = self:sum() / self.count
  if self.standing then mean = (self:sum() * 1.0 + self.standing) / (self.count + 1) end
  -- Rounding must not make the mean of equal values differ from them.
  return math.min(math.max(mean, self.min), self.max) * 1.0
end

---@return boolean is_numeric false for a leaf of strings or booleans
function Accumulator:is_numeric()
  return self.count > 0 or type(self.last) == "number"
end

---@class m2m.Window
---@field private report m2m.Report
---@field private aggregate m2m.Aggregates|table<string, m2m.Aggregates>
---@field private accumulators m2m.LeafMap
---@field private latest? m2m.LeafMap the value of each leaf; only with no period
---@field private timer m2m.Interval
local Window = {}
Window.__index = Window

---@param report m2m.Report
---@param options m2m.ReportOptions with `window` and `aggregate`
---@return m2m.Window
function Window.new(report, options)
  local self = setmetatable({
    report = report, aggregate = options.aggregate, accumulators = report:new_map(),
    latest = not options.period and report:new_map() or nil,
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
  local latest = self.latest
  local accumulator = self.accumulators.entries[leaf] or Accumulator.new(latest and latest.entries[leaf])
  if not self.accumulators:put(leaf, accumulator) then return end
  accumulator:add(value)
  if latest then latest:put(leaf, value, true) end
end

---@private
---@param sample m2m.Sample
function Window:note_standing(sample)
  if not self.latest then return end
  for leaf, value in pairs(sample) do self.latest:put(leaf, value) end
end

---No change tells of a leaf that is defined, or that goes stale.
---@private
---@param changed table<string, any> the leaves that the last window had
function Window:refresh_standing(changed)
  local latest, sampler = self.latest, self.report.sampler
  if not latest then return end
  latest:make_room(changed)
  for leaf in pairs(latest.entries) do
    if sampler:is_withdrawn(leaf) then latest:remove(leaf) end
  end
  self:note_standing(sampler:stored_values())
end

---@param sample m2m.Sample
---@param is_first boolean
function Window:add_sample(sample, is_first)
  if is_first then
    self:note_standing(sample)
    self:send_baseline(sample)
  else
    for leaf, value in pairs(sample) do self:add(leaf, value) end
  end
end

---Ends the window. A leaf whose aggregates cannot be stored goes on into the next one.
function Window:flush()
  local ended, values = self.accumulators.entries, {}
  self.accumulators = self.report:new_map()
  self:refresh_standing(ended)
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
