-- Finds the targets of updates that have been in progress for too long.

local NO_OUTCOME = require("m2m.fleet.updates.reports").NO_OUTCOME
local clock = require "m2m.loop.clock"

---@class m2m.UpdateDeadlines
---@field private updates m2m.StoredUpdates
---@field private sampled_at number by the monotonic clock
---@field private sample number what the wall clock showed then
---@field private passed? number a time that the wall clock has been past for an hour
---@field private after integer the update up to which none is in progress
local Deadlines = {}
Deadlines.__index = Deadlines

local DAYS, AN_HOUR = 30, 3600
local SLICE = 200 -- targets

---@param updates m2m.StoredUpdates
---@return m2m.UpdateDeadlines
function Deadlines.new(updates)
  local self = { updates = updates, sampled_at = clock.now(), sample = clock.wall(), after = 0 }
  return setmetatable(self, Deadlines)
end

---@param target m2m.UpdateTarget
---@return string
local function explain(target)
  if target.may_have_installed then return NO_OUTCOME end
  if target.state == "queued" then return ("the device did not come within %d days"):format(DAYS) end
  return ("the transfer did not end within %d days"):format(DAYS)
end

---It goes by two readings of the wall clock, an hour apart, so a clock that is briefly wrong ends nothing.
---@return m2m.TargetChange[] changes a slice of those that are due
function Deadlines:overdue()
  if clock.now() - self.sampled_at >= AN_HOUR then
    self.passed, self.after = math.min(self.sample, clock.wall()), 0
    self.sampled_at, self.sample = clock.now(), clock.wall()
  end
  local update = self.passed and self.updates:next_older(self.after, self.passed - DAYS * 24 * AN_HOUR)
  if not update then
    self.passed = nil
    return {}
  end
  local changes = {}
  for i, target in ipairs(self.updates:in_progress(update, SLICE)) do
    changes[i] = { target = target, state = "failed", reason = explain(target) }
  end
  if #changes < SLICE then self.after = update end
  return changes
end

return Deadlines
