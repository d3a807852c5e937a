-- A simulation's loop, in place of loop/init.lua. It has no I/O to poll for, and where the real one would
-- sleep, it moves the clock to the next deadline.

local clock = require "m2m.test.runtime.clock"
local jobs = require "m2m.loop.jobs"
local task = require "m2m.loop.task"
local wheel = require "m2m.loop.wheel"

local loop = { hosted = true, at = wheel.add, next_deadline = wheel.next }

local TIMERS_PER_TURN = 1024
-- Work takes no time here, so a script that polls the clock would never see it move.
local TURNS_PER_STEP, STEP = 100, 0.001
local MAX_BUSY_STEPS = 2000

local turning, stop_requested = false, false

---@param now number
local function fire_and_work(now)
  turning = true
  for _ = 1, TIMERS_PER_TURN do
    local fn, owner = wheel.pop(now)
    if not fn then break end
    if owner then
      owner:fire(fn)
    elseif type(fn) == "thread" then
      task.wake(fn)
    else
      task.start("a timer", fn)
    end
  end
  if jobs.waiting() then jobs.run() end
  turning = false
end

---@return number? time at which there is work, which may be past
local function next_work()
  if jobs.waiting() then return 0 end
  return wheel.next()
end

---For a main chunk that waits where it cannot yield.
---@return boolean turned false if nothing was left that could ever happen
function loop.turn()
  local time = next_work()
  if not time or time == math.huge then return false end
  clock.move_to(math.max(time, clock.now()))
  fire_and_work(clock.now())
  return true
end

---Does all the work that is due by that time, and leaves the clock at the last of it.
---@param finish number
---@param after_turn fun(): any ends the run, if it returns a true value
---@return boolean? is_complete false if `after_turn` ended it; nil if the work has no end
function loop.run_until(finish, after_turn)
  local now, limit, turns = clock.now(), finish + clock.ROUNDING, 0
  while true do
    fire_and_work(now)
    if after_turn() then return false end
    now, turns = clock.now(), turns + 1
    local time = next_work()
    if not time or time > limit and time > now then return true end
    if time > now then
      now, turns = time, 0
    elseif turns == TURNS_PER_STEP * MAX_BUSY_STEPS then
      return nil
    elseif turns % TURNS_PER_STEP == 0 then
      now = now + STEP
    end
    clock.move_to(now)
  end
end

---As `timers.sleep`, at a third of its cost: the timer holds the task itself.
---@param thread thread the running task
---@param seconds number
function loop.sleep(thread, seconds)
  local _ <close> = wheel.add(clock.now() + seconds, thread --[[@as function]])
  task.park()
end

---@return boolean free false inside a task or a callback
function loop.is_free()
  return not turning and not task.is_running()
end

function loop.run() end

function loop.stop()
  stop_requested = true
end

---@return boolean stopped whether `stop` has been called, which is then forgotten
function loop.take_stop()
  local stopped = stop_requested
  stop_requested = false
  return stopped
end

return loop
