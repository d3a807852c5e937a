-- Tells whether the wall clock can be trusted to say what is too old to keep. After a jump of over a day it
-- cannot, for an hour. A day's downtime looks the same as a jump, and only delays those chores by that hour.

local clock = require "m2m.loop.clock"
local log = require "m2m.base.log"

---@class m2m.ClockGuard
---@field private store m2m.FleetStore
---@field private on_jump fun()
---@field private wall number the last reading of the wall clock
---@field private read_at number when, by the monotonic clock, as the rest are
---@field private trusted_from number
---@field private save_at number
local ClockGuard = {}
ClockGuard.__index = ClockGuard

local DAY, HOLD = 86400, 3600
local SAVE_PERIOD = 600
local BOOKMARK = "clock" -- holds the last reading, and the seconds of the hold that were left then
local EFFECT = "no history is deleted, and overdue commands and updates wait"

---@param store m2m.FleetStore
---@param on_jump fun() must not wait
---@return m2m.ClockGuard
function ClockGuard.new(store, on_jump)
  local saved, left = (store.notes:bookmark(BOOKMARK) or ""):match "^(%-?%d+) (%d+)$"
  local now, hold = clock.now(), math.min(left and tonumber(left) or 0, HOLD)
  local wall = saved and tonumber(saved) or store.devices:latest_contact() or store.commands:latest_change()
  if hold > 0 then log.warn("fleet: the clock jumped before this start; for %d s more, %s", hold, EFFECT) end
  return setmetatable({
    store = store, on_jump = on_jump, wall = wall or clock.wall(), read_at = now, trusted_from = now + hold,
    save_at = now,
  }, ClockGuard)
end

---@private
---@param seconds number
function ClockGuard:note_jump(seconds)
  log.warn("fleet: the clock has jumped %.1f days %s; for an hour, %s", math.abs(seconds) / DAY,
    seconds > 0 and "ahead, or the server was down for that long" or "back", EFFECT)
  self.trusted_from = self.read_at + HOLD
  self:save()
  self.on_jump()
end

---@return integer? time by the wall clock; nil while that is in doubt
function ClockGuard:trusted_time()
  local wall, now = clock.wall(), clock.now()
  local jump = wall - self.wall - (now - self.read_at)
  self.wall, self.read_at = wall, now
  if math.abs(jump) > DAY then self:note_jump(jump) end
  return now >= self.trusted_from and wall or nil
end

---Stores the last reading, for the next start to compare its own with.
function ClockGuard:save()
  local left = math.ceil(math.max(self.trusted_from - self.read_at, 0))
  self.store.notes:set_bookmark(BOOKMARK, ("%.0f %d"):format(self.wall, left))
  self.save_at = self.read_at + (left > 0 and math.min(left, SAVE_PERIOD) or SAVE_PERIOD)
end

---Call it now and then.
function ClockGuard:check()
  self:trusted_time()
  if self.read_at >= self.save_at then self:save() end
end

return ClockGuard
