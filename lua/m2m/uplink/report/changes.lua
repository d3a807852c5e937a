-- A report with no period and no window: gathers the changes of one turn of the loop into a record.

local Alarm = require "m2m.loop.alarm"
local clock = require "m2m.loop.clock"
local jobs = require "m2m.loop.jobs"
local samples = require "m2m.tree.watch.samples"

---@class m2m.ChangeBuffer
---@field private report m2m.Report
---@field private pending m2m.LeafMap values that are not stored yet
---@field private retry m2m.Alarm
---@field private is_due? boolean whether `end_turn` is deferred
---@field private closed? boolean
local ChangeBuffer = {}
ChangeBuffer.__index = ChangeBuffer

-- A value that could not be stored may never change again, so it cannot wait for that.
local RETRY_AFTER = 10

---@param report m2m.Report
---@return m2m.ChangeBuffer
function ChangeBuffer.new(report)
  local self = setmetatable({ report = report, pending = report:new_map() }, ChangeBuffer)
  self.retry = Alarm.new(function() self:flush() end)
  return self
end

function ChangeBuffer:flush()
  local values = self.pending.entries
  self.pending = self.report:new_map()
  local failed = self.report:store(values)
  for leaf, value in pairs(failed) do
    if self.pending.entries[leaf] == nil then self.pending:put(leaf, value) end
  end
  if next(failed) and not self.closed then
    self.retry:set(clock.now() + RETRY_AFTER)
  else
    self.retry:set(nil)
  end
end

---@private
function ChangeBuffer:end_turn()
  self.is_due = false
  if not self.closed then self:flush() end
end

---A leaf that changes twice in a turn begins another record.
---@param leaf string
---@param value m2m.Sampled
function ChangeBuffer:add(leaf, value)
  local waiting = self.pending.entries[leaf]
  if waiting ~= nil and not samples.same(waiting, value) then self:flush() end
  if not self.report:should_send(leaf, value) then
    self.pending:remove(leaf)
    return
  end
  self.pending:put(leaf, value)
  if not self.is_due then jobs.defer(ChangeBuffer.end_turn, self) end
  self.is_due = true
end

---@param sample m2m.Sample
function ChangeBuffer:add_sample(sample)
  for leaf, value in pairs(sample) do self:add(leaf, value) end
end

function ChangeBuffer:close()
  self.closed = true
  self:flush()
end

return ChangeBuffer
