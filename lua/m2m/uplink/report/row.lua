-- Gathers the changes of one turn of the loop into a record.

local Alarm = require "m2m.loop.alarm"
local Ledger = require "m2m.tree.watch.ledger"
local clock = require "m2m.loop.clock"
local jobs = require "m2m.loop.jobs"
local samples = require "m2m.tree.watch.samples"

---@class m2m.Row
---@field private recorder m2m.Recorder
---@field private values m2m.Ledger not stored yet
---@field private retry m2m.Alarm
---@field private is_due? boolean at the end of this turn
---@field private closed? boolean
local Row = {}
Row.__index = Row

-- A value that could not be stored may never change again, so it cannot wait for that.
local RETRY_AFTER = 10

---@param recorder m2m.Recorder
---@return m2m.Row
function Row.new(recorder)
  local self = setmetatable({ recorder = recorder, values = Ledger.new(recorder.owner) }, Row)
  self.retry = Alarm.new(function() self:flush() end)
  return self
end

function Row:flush()
  local values = self.values.entries
  self.values = Ledger.new(self.recorder.owner)
  local unsent = self.recorder:store(values)
  for leaf, value in pairs(unsent) do
    if self.values.entries[leaf] == nil then self.values:put(leaf, value) end
  end
  self.retry:set(next(unsent) and not self.closed and clock.now() + RETRY_AFTER or nil)
end

---@private
function Row:end_turn()
  self.is_due = false
  if not self.closed then self:flush() end
end

---A leaf that changes twice in a turn begins another record.
---@param leaf string
---@param value m2m.Value
function Row:take(leaf, value)
  local waiting = self.values.entries[leaf]
  if waiting ~= nil and not samples.same(waiting, value) then self:flush() end
  if not self.recorder:is_news(leaf, value) then return self.values:remove(leaf) end
  self.values:put(leaf, value)
  if not self.is_due then jobs.defer(Row.end_turn, self) end
  self.is_due = true
end

---@param sample m2m.Sample
function Row:take_sample(sample)
  for leaf, value in pairs(sample) do self:take(leaf, value) end
end

function Row:close()
  self.closed = true
  self:flush()
end

return Row
