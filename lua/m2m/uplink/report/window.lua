-- A report's windows: sums up each leaf's samples, and sends the aggregates as each window ends.
--
-- A leaf takes the same memory however many samples it has. No sample counts towards two sums that are
-- stored: the baseline has no sum, and a leaf with a sum goes on into the next window only if that sum
-- could not be stored.
--
-- With no period the samples are changes, so a leaf's first sample in a window is the value that was
-- standing when the window began. That one counts for all but the sum.

local Accumulator = require "m2m.uplink.report.accumulator"
local Aggregates = require "m2m.uplink.report.aggregates"
local Gaps = require "m2m.uplink.report.gaps"
local clock = require "m2m.loop.clock"
local jobs = require "m2m.loop.jobs"
local null = require("m2m.core").bysant.null
local timers = require "m2m.loop.timers"

---@class m2m.Window
---@field private report m2m.Report
---@field private aggregates m2m.ReportAggregates
---@field private accumulators m2m.LeafMap
---@field private is_polled boolean
---@field private is_weighted boolean whether any leaf has a `time_mean`
---@field private latest? m2m.LeafMap the value of each leaf; only with no period, or with a `time_mean`
---@field private gaps m2m.WindowGaps
---@field private began integer in milliseconds
---@field private timer m2m.Interval|m2m.AlignedTimer
local Window = {}
Window.__index = Window

---@return integer
local function milliseconds()
  return math.floor(clock.now() * 1000 + 0.5)
end

---@param report m2m.Report
---@param options m2m.ReportOptions with `window` and `aggregate`
---@return m2m.Window
function Window.new(report, options)
  local aggregates = Aggregates.new(report, options.aggregate)
  local self = setmetatable({
    report = report, aggregates = aggregates, accumulators = report:new_map(), began = milliseconds(),
    gaps = Gaps.new(report, aggregates), is_polled = options.period ~= nil,
    is_weighted = aggregates.is_weighted,
  }, Window)
  if self.is_weighted or not self.is_polled then self.latest = report:new_map() end
  -- Deferred, so that a sample that is due at the same moment goes first.
  local function on_end(time)
    jobs.defer(function()
      if not report.closed then self:flush(time) end
    end, self)
  end
  if options.align then
    self.timer = require("m2m.uplink.report.aligned").start(math.floor(options.window), on_end)
  else
    self.timer = timers.every(options.window, on_end)
  end
  return self
end

---The first values are a window of their own. It has no sums, which each start would add to.
---@private
---@param sample m2m.Sample
function Window:send_baseline(sample)
  local values = {}
  for leaf, value in pairs(sample) do
    if value == null then
      self.gaps:add_stale(leaf)
      self.aggregates:add_nulls(leaf, values)
    else
      local accumulator = Accumulator.new()
      accumulator:add(value)
      for name, path in pairs(self.aggregates:paths_of(leaf, accumulator:is_numeric())) do
        if name ~= "sum" then values[path] = accumulator:aggregate(name) end
      end
    end
  end
  self.report:store(values)
end

---@private
---@param leaf string
---@return m2m.Accumulator? accumulator nil if there is no room for it
function Window:accumulator_of(leaf)
  local accumulator = self.accumulators.entries[leaf]
  if accumulator then return accumulator end
  local standing = self.latest and self.latest.entries[leaf]
  accumulator = self.is_polled and Accumulator.new() or Accumulator.new(standing)
  if self.is_weighted then accumulator:hold(standing, self.began) end
  return self.accumulators:put(leaf, accumulator) and accumulator or nil
end

---@private
---@param leaf string
---@return boolean whether it has a `time_mean`, which counts even in a window with no sample
function Window:is_held(leaf)
  return self.is_weighted and type(self.latest.entries[leaf]) == "number"
    and self.aggregates:has_time_mean(leaf)
end

---The leaf has no value from now on.
---@private
---@param leaf string
function Window:release(leaf)
  local now, accumulator = milliseconds(), self.accumulators.entries[leaf]
  if self:is_held(leaf) and now > self.began then accumulator = self:accumulator_of(leaf) end
  if accumulator then accumulator:hold(nil, now) end
  if self.latest then self.latest:remove(leaf) end
end

---@param leaf string
---@param value m2m.Sampled
function Window:add(leaf, value)
  if value == null then
    self.gaps:add_stale(leaf)
    self:release(leaf)
    return
  end
  self.gaps:add_good(leaf)
  local accumulator = self:accumulator_of(leaf)
  if not accumulator then return end
  accumulator:add(value)
  if self.is_weighted then accumulator:hold(value, milliseconds()) end
  if self.latest then self.latest:put(leaf, value, true) end
end

---@private
---@param sample m2m.Sample
function Window:note_standing(sample)
  if not self.latest then return end
  for leaf, value in pairs(sample) do
    if value ~= null then self.latest:put(leaf, value) end
  end
end

---No change tells of a leaf that is defined, or that is withdrawn quietly.
---@private
---@param changed table<string, any> the leaves that the last window had
function Window:refresh_standing(changed)
  local latest, sampler = self.latest, self.report.sampler
  if not latest or self.is_polled then return end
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
    return
  end
  for leaf in pairs(self.latest and self.latest.entries or {}) do
    if sample[leaf] == nil then self:release(leaf) end
  end
  for leaf, value in pairs(sample) do self:add(leaf, value) end
end

---@private
---@return table<string, m2m.Accumulator> ended those of the window that this ends
function Window:begin_next()
  local now = milliseconds()
  if self.is_weighted then
    for leaf, value in pairs(self.latest.entries) do
      local counts = self.accumulators.entries[leaf] or self:is_held(leaf) and now > self.began
      local accumulator = counts and self:accumulator_of(leaf)
      if accumulator then accumulator:hold(value, now) end
    end
  end
  local ended = self.accumulators.entries
  self.accumulators, self.began = self.report:new_map(), now
  self:refresh_standing(ended)
  return ended
end

---A leaf whose aggregates cannot be stored goes on into the next window.
---@private
---@param ended table<string, m2m.Accumulator>
---@param failed m2m.Sample
function Window:carry_over(ended, failed)
  for leaf, accumulator in pairs(ended) do
    local paths = self.aggregates:paths_of(leaf, accumulator:is_numeric())
    -- A record that was split may be stored in part, and a sum must not count twice.
    if paths.sum then paths = { sum = paths.sum } end
    for _, path in pairs(paths) do
      if failed[path] ~= nil then self.accumulators:put(leaf, accumulator) end
    end
  end
end

---Ends the window.
---@param time? integer by the wall clock, if it is aligned
function Window:flush(time)
  local ended, values = self:begin_next(), {}
  for leaf, accumulator in pairs(ended) do
    for name, path in pairs(self.aggregates:paths_of(leaf, accumulator:is_numeric())) do
      values[path] = accumulator:aggregate(name)
    end
  end
  self.gaps:end_window(ended, values)
  local failed = self.report:store(values, time)
  if next(failed) then self:carry_over(ended, failed) end
end

function Window:close()
  self.timer:cancel()
  self:flush()
  self.gaps:send_trailing()
end

return Window
