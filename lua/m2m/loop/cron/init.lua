-- m2m.cron: timers that follow the wall clock. Nothing tells us when that is set, so each job
-- compares it with the monotonic clock from time to time.

local Schedule = require "m2m.loop.cron.schedule"
local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local loop = require "m2m.loop"
local read_line = require "m2m.loop.cron.line"
local task = require "m2m.loop.task"

local cron = {}

-- All jobs look at the wall clock on the same multiples of this, so they share one wake-up.
local LOOK_EVERY = 60
-- Until a run is this near, a job also looks halfway to it, so that a late step delays it little.
local LAST_STRETCH = 8
-- After a step this large, the old time was simply wrong: no run is made up, and none held back.
local CORRECTION = 3 * 3600
-- A smaller step back would only repeat the run that has just been.
local LEAST_STEP_BACK = 60

---When a job last ran, even before a restart.
---@class m2m.CronHistory
---@field last? integer POSIX time
---@field record fun(self: m2m.CronHistory, time: integer) sets `last`, unless the clock is not set
---@field close fun(self: m2m.CronHistory)

---@class m2m.CronJob
---@field private history? m2m.CronHistory only if it makes up a run that it missed
---@field private first_missed? integer POSIX time of the first run after its history's last
---@field private schedule m2m.Schedule
---@field private fn fun()
---@field private due integer POSIX time of the next run
---@field private last_run? integer POSIX time
---@field private seen_wall integer the wall clock at the last look
---@field private seen_now number the monotonic clock then
---@field private timer m2m.Timer
---@field private owner? m2m.Owner
---@field private busy? boolean
---@field private is_cancelled? boolean a paused owner may hold a look that has left the wheel
local Job = { __name = "m2m.timer" }
Job.__index = Job

---@private
---@param wall integer
---@param now number
function Job:sleep(wall, now)
  local left = self.due - wall
  local next_look = (now // LOOK_EVERY + 1) * LOOK_EVERY
  self.seen_wall, self.seen_now = wall, now
  self.timer = loop.at(math.min(next_look, now + (left > LAST_STRETCH and left // 2 or left)), function()
    self:look()
  end, self.owner)
end

---@private
---@param wall integer
---@param now number
function Job:follow_step(wall, now)
  -- What the clock, as it is set now, would have shown at the last look.
  local since = wall - math.floor(now - self.seen_now)
  local step = since - self.seen_wall
  if step > -LEAST_STEP_BACK and step < CORRECTION then return end
  local holds_back = not self.schedule.is_frequent and self.last_run and self.last_run - since < CORRECTION
  self.due = self.schedule:next(holds_back and math.max(since, self.last_run) or since)
end

---@private
---@param wall integer
function Job:record(wall)
  self.history:record(wall)
  self.first_missed = nil
end

---A job with no history yet has missed nothing, and counts from now.
---@private
---@param wall integer
---@return boolean
function Job:has_missed(wall)
  local history = self.history
  if not history then return false end
  if not history.last then self:record(wall) end
  self.first_missed = self.first_missed or history.last and self.schedule:next(history.last)
  return self.first_missed ~= nil and wall >= self.first_missed
end

---@private
function Job:look()
  if self.is_cancelled then return end
  local wall, now = clock.wall(), clock.now()
  self:follow_step(wall, now)
  local is_due = wall >= self.due or self:has_missed(wall)
  if is_due then self.due, self.last_run = self.schedule:next(wall), wall end
  self:sleep(wall, now)
  -- Before the run, or a job that restarts the device would run at every start.
  if is_due and self.history then self:record(wall) end
  if not is_due or self.busy then return end
  self.busy = true
  task.try("a timer", self.fn)
  self.busy = false
end

---@return boolean was_running
function Job:cancel()
  local was_running = not self.is_cancelled
  self.is_cancelled = true
  self.timer:cancel()
  if was_running and self.history then self.history:close() end
  return was_running
end

Job.close, Job.__close = Job.cancel, Job.cancel
check.methods(Job, "timer", "cancel close")

---Raises unless the line is well formed and can fire.
---@param where string the function that was called
---@param name string of the argument
---@param line any
---@return m2m.Schedule
function cron.check(where, name, line)
  local fields, problem = read_line(check.argument(where, name, line, check.string))
  if not fields then check.misuse("%s: bad '%s' \"%s\": %s", where, name, line, problem) end
  return Schedule.new(fields)
end

---A run that finds the handler still waiting is skipped.
---@param line string
---@param fn fun()
---@param owner? m2m.Owner
---@param open_history? fun(): m2m.CronHistory
---@return m2m.CronJob
function cron.start(line, fn, owner, open_history)
  local schedule, wall = cron.check("m2m.cron", "line", line), clock.wall()
  check.argument("m2m.cron", "fn", fn, check.func)
  local job = setmetatable({ schedule = schedule, fn = fn, owner = owner, due = schedule:next(wall) }, Job)
  job.history = open_history and open_history()
  if job:has_missed(wall) then job.due = wall end
  job:sleep(wall, clock.now())
  return job
end

return cron
