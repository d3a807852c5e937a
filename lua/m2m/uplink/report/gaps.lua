-- The nulls of a report with windows.
--
-- A leaf's null comes before its window's aggregates if the leaf is good again by then, and otherwise after
-- them. So the last value that the server has is the true one. The null is kept a second apart from those
-- aggregates where it can be, since many stores and exports keep only one value for each time.

local Alarm = require "m2m.loop.alarm"
local clock = require "m2m.loop.clock"
local jobs = require "m2m.loop.jobs"

---@class m2m.WindowGaps
---@field private report m2m.Report
---@field private aggregates m2m.ReportAggregates
---@field private stale table<string, true> the leaves that are stale now
---@field private ended table<string, true> those that are good again, and whose nulls are not stored yet
---@field private trailing table<string, true> those whose nulls are to follow the last window
---@field private alarm m2m.Alarm
local Gaps = {}
Gaps.__index = Gaps

local APART = 1

---@param report m2m.Report
---@param aggregates m2m.ReportAggregates
---@return m2m.WindowGaps
function Gaps.new(report, aggregates)
  local self =
    setmetatable({ report = report, aggregates = aggregates, stale = {}, ended = {}, trailing = {} }, Gaps)
  self.alarm = Alarm.new(function() self:send_trailing() end)
  return self
end

---@private
---@param leaves table<string, true>
---@return boolean is_stored
function Gaps:send(leaves)
  local values = {}
  for leaf in pairs(leaves) do self.aggregates:add_nulls(leaf, values) end
  return next(values) == nil or next(self.report:store(values)) == nil
end

function Gaps:send_ended()
  if not self.report.closed and self:send(self.ended) then self.ended = {} end
end

---A null that cannot be stored is tried again when the next window ends.
function Gaps:send_trailing()
  self.alarm:set(nil)
  self:send(self.trailing)
  self.trailing = {}
end

---@param leaf string
function Gaps:add_stale(leaf)
  self.stale[leaf] = true
end

---@param leaf string
function Gaps:add_good(leaf)
  if not self.stale[leaf] then return end
  if next(self.ended) == nil then jobs.defer(Gaps.send_ended, self) end
  self.stale[leaf], self.trailing[leaf], self.ended[leaf] = nil, nil, true
end

---Call it just before a window's aggregates are stored.
---@param counted table<string, any> the leaves that have aggregates
---@param values m2m.Sample gets the nulls of the stale leaves that have none
function Gaps:end_window(counted, values)
  self:send(self.ended)
  self.ended = {}
  for leaf in pairs(self.stale) do
    if counted[leaf] then self.trailing[leaf] = true else self.aggregates:add_nulls(leaf, values) end
  end
  if next(self.trailing) then self.alarm:set(clock.now() + APART) end
end

return Gaps
