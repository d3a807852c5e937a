-- Finds the targets of updates that have been in progress for too long.

local NO_OUTCOME = require("m2m.fleet.updates.reports").NO_OUTCOME
local clock = require "m2m.loop.clock"

---@class m2m.UpdateDeadlines
---@field private updates m2m.StoredUpdates
---@field private clock_guard m2m.ClockGuard
---@field private search_at number when the next search starts, by the monotonic clock
---@field private after integer the update up to which none is in progress
local Deadlines = {}
Deadlines.__index = Deadlines

local DAYS, SEARCH_PERIOD = 30, 60
local SLICE = 200 -- targets

---@param updates m2m.StoredUpdates
---@param clock_guard m2m.ClockGuard
---@return m2m.UpdateDeadlines
function Deadlines.new(updates, clock_guard)
  local self = { updates = updates, clock_guard = clock_guard, search_at = clock.now(), after = 0 }
  return setmetatable(self, Deadlines)
end

---@param target m2m.UpdateTarget
---@return string
local function explain(target)
  if target.may_have_installed then return NO_OUTCOME end
  if target.state == "queued" then return ("the device did not come within %d days"):format(DAYS) end
  return ("the transfer did not end within %d days"):format(DAYS)
end

---@return m2m.TargetChange[] changes a slice of those that are due
function Deadlines:overdue()
  local now = clock.now() >= self.search_at and self.clock_guard:trusted_time()
  if not now then return {} end
  local update = self.updates:next_older(self.after, now - DAYS * 86400)
  if not update then
    self.search_at, self.after = clock.now() + SEARCH_PERIOD, 0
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
