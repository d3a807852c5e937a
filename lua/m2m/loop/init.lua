-- The event loop. Each turn polls for I/O, fires the timers that are due, then does the jobs that
-- those deferred. The C wheel holds every timer, and one luv timer ends the poll in time.

local clock = require "m2m.loop.clock"
local interrupt = require "m2m.loop.interrupt"
local jobs = require "m2m.loop.jobs"
local resources = require "m2m.loop.resources"
local task = require "m2m.loop.task"
local uv = require "luv"
local wheel = require "m2m.loop.wheel"

require "m2m.loop.blocking"

local loop = {}

-- Past these, the rest waits for the next turn, so that sockets are never starved.
local TIMERS_PER_TURN, PASSES_PER_TURN = 1024, 4

local alarm, alarm_time = resources.handle(uv.new_timer()), nil
local turning, stop_requested = false, false

---Set by a host that turns the loop itself. `run` then returns at once.
loop.hosted = false

---Starts a function as a task, at a time on the monotonic clock.
---@type fun(deadline: number, fn: fun(), owner: m2m.Owner?): m2m.Timer
loop.at = wheel.add

---Returns when the next timer is due, or nil. It can be the time of a timer since cancelled.
---@type fun(): number?
loop.next_deadline = wheel.next

local function fire_timers()
  local now = clock.now()
  for _ = 1, TIMERS_PER_TURN do
    local fn, owner = wheel.pop(now)
    if not fn then return end
    if owner then owner:fire(fn) else task.start("a timer", fn) end
  end
end

-- libuv may run this just before it polls, and would then sleep on unless told not to.
local function on_alarm()
  alarm_time = nil
  uv.stop()
end

local function set_alarm()
  local time = wheel.next()
  if time == alarm_time then return end
  if time then
    uv.update_time()
    alarm:start(math.max(0, math.ceil((time - clock.now()) * 1000)), 0, on_alarm)
  else
    alarm:stop()
  end
  alarm_time = time -- last, in case memory runs out
end

-- As a to-be-closed value, this ends a turn however it ends.
local turn_in_progress = setmetatable({}, { __close = function() turning = false end })

---@param may_sleep boolean
---@return boolean turned false if nothing was left that could ever happen
function loop.turn(may_sleep)
  set_alarm()
  local busy = jobs.waiting()
  if not busy and not uv.loop_alive() then return false end
  if not loop.hosted then interrupt.watch() end
  local _ <close> = turn_in_progress
  turning = true
  interrupt.sheltered(uv.run, may_sleep and not busy and "once" or "nowait")
  if interrupt.take() then error("interrupted!", 0) end
  if wheel.count() > 0 then fire_timers() end
  for _ = 1, PASSES_PER_TURN do
    if not jobs.waiting() then break end
    jobs.run()
  end
  return true
end

---For a host that waits on libuv's descriptor. libuv adds sockets to that only during a turn, and
---answers 0 while it has any to add.
---@return integer milliseconds until a turn is due even if that stays quiet; -1 for never
function loop.timeout()
  if stop_requested or jobs.waiting() then return 0 end
  set_alarm()
  uv.update_time()
  return uv.backend_timeout()
end

---@return boolean free false inside a task or a callback, where the loop cannot be turned
function loop.is_free()
  return not turning and not task.is_running()
end

---Turns the loop until nothing is left or `stop` is called, whoever owns it.
function loop.drive()
  while not stop_requested and loop.turn(true) do end
  stop_requested = false
end

---Runs the loop, unless something else already does.
function loop.run()
  if not loop.hosted and loop.is_free() then loop.drive() end
end

---Ends the current `run` after this turn, or else the next one at once.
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
