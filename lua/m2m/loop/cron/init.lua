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

---@class m2m.CronJob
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
function Job:look()
  if self.is_cancelled then return end
  local wall, now = clock.wall(), clock.now()
  self:follow_step(wall, now)
  local is_due = wall >= self.due
  if is_due then self.due, self.last_run = self.schedule:next(wall), wall end
  self:sleep(wall, now)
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
---@return m2m.CronJob
function cron.start(line, fn, owner)
  local schedule, wall = cron.check("m2m.cron", "line", line), clock.wall()
  check.argument("m2m.cron", "fn", fn, check.func)
  local job = setmetatable({ schedule = schedule, fn = fn, owner = owner, due = schedule:next(wall) }, Job)
  job:sleep(wall, clock.now())
  return job
end

return cron
