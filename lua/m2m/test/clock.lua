-- A fake clock for tests. It stops, jumps, or takes the loop from each timer's deadline to the next.
--
-- The monotonic time never goes back. `advance` moves it only while the loop is idle, which means that
-- another turn would do nothing: no job waits, no timer is due, libuv has no callback to make and no name
-- to look up, no descriptor is ready, and the kernel holds nothing back on a terminal or a TCP connection.
--
-- Idleness says nothing about another process, or about a timer made with luv, which keeps real time.
-- Linux delivers a loopback datagram, and the end of a connection, within the call that sends it. Only
-- when a flood of packets makes it leave that work to a thread can one come after the loop is idle.

local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local jobs = require "m2m.loop.jobs"
local loop = require "m2m.loop"
local posix = require "m2m.sys.posix"
local resources = require "m2m.loop.resources"
local uv = require "luv"

local fake = {}

---Real seconds that the loop gets to become idle, at each deadline.
fake.patience = 10

---The system's monotonic clock, whatever the fake one reads.
---@type fun(): number
fake.real_now = posix.now

-- The timer wheel's resolution. It rounds deadlines up to a tick, and the present down.
local TICKS_PER_SECOND = 1000
local FOREVER_MS = 1 << 40
local MANY_TURNS, TIMERS_DUE = 1000, "timers keep coming due"

local real_wall, real_uptime, real_getaddrinfo = clock.wall, clock.uptime, uv.getaddrinfo
local offset, lookups = 0.0, 0

---@type number?
local frozen

---While this runs, libuv polls even the handles that would not keep it alive, and its timeout is 0 only
---if it has work to do.
---@type uv.uv_timer_t
local keep_alive

local function nothing() end

---@return number
local function now()
  return frozen or fake.real_now() + offset
end

---m2m.net.resolve also counts the lookups of a test's own resolver, which may wait for this very clock.
---@param host string
---@param service string?
---@param hints table?
---@param done function?
---@return any request
---@return string? message
---@return string? code
local function counted_getaddrinfo(host, service, hints, done)
  if not done then return real_getaddrinfo(host, service, hints) end
  local request, message, code = real_getaddrinfo(host, service, hints, function(...)
    lookups = lookups - 1
    done(...)
  end)
  if request then lookups = lookups + 1 end
  return request, message, code
end

---Puts this clock in the place of the real one, for good. Call it before anything else here.
---The clock runs on in real time until it is told otherwise.
function fake.install()
  if keep_alive then return end
  keep_alive = resources.handle(assert(uv.new_timer()))
  clock.now, uv.getaddrinfo = now, counted_getaddrinfo
end

---Stops the clock on the next whole second, to which whole seconds add without a rounding error.
function fake.freeze()
  frozen = math.ceil(now())
end

---@return boolean
function fake.is_frozen()
  return frozen ~= nil
end

---Lets the clock run in real time again, from what it reads.
function fake.thaw()
  if frozen then offset, frozen = frozen - fake.real_now(), nil end
end

---Makes the wall clock read this, and go on with the monotonic one.
---@param time? number seconds since 1970; nil brings the system's wall clock back
function fake.set_wall(time)
  if not time then
    clock.wall, clock.uptime = real_wall, real_uptime
    return
  end
  local start = now()
  local function wall() return math.floor(time + now() - start) end
  clock.wall, clock.uptime = wall, now
end

-- The loop works out how long to sleep only when its first deadline changes.
local function reset_alarm()
  loop.at(0, nothing)
end

---Moves the clock in one step, as when a process was stopped. The timers on the way fire late, at the
---loop's next turn.
---@param seconds number
function fake.jump(seconds)
  check.argument("jump", "seconds", seconds, check.seconds)
  if frozen then frozen = frozen + seconds else offset = offset + seconds end
  reset_alarm()
end

---@return number? tick of the next timer
---@return number? time the earliest at which the wheel gives that timer up
local function next_timer()
  local deadline = loop.next_deadline()
  if not deadline then return nil end
  -- The loop's figure is a shade late, which would put each timer of a chain one more tick behind.
  local tick = deadline * TICKS_PER_SECOND // 1
  local exact = tick / TICKS_PER_SECOND
  return tick, exact * TICKS_PER_SECOND >= tick and exact or deadline
end

---@return string? reason why the loop is not idle; nil if it is
---@return boolean? is_elsewhere whether the work is the system's, so that turning does not hasten it
local function find_work()
  if jobs.waiting() then return "jobs keep being deferred" end
  local tick = next_timer()
  if tick and tick <= now() * TICKS_PER_SECOND then return TIMERS_DUE end
  if uv.backend_timeout() == 0 then return "libuv keeps having callbacks to make" end
  -- Before the poll, which then sees whatever this has delivered.
  local in_transit, errno = posix.flush_transit()
  if errno then return "/proc/self/fd cannot be read", true end
  if posix.readable(uv.backend_fd(), 0) then return "a descriptor keeps being ready" end
  if in_transit then return "TCP has not delivered all that was sent", true end
  if lookups > 0 then return "a name is still being looked up", true end
  return nil
end

---A deadline just ahead of the clock can round to the present tick. Whoever set it then finds that it has
---not come, and sets it again, which only a clock that moves can end.
local function pass_rounding_error()
  local later = now() * (1 + 2 ^ -52)
  if later * TICKS_PER_SECOND // 1 == now() * TICKS_PER_SECOND // 1 then frozen = later end
end

local function run_until_idle()
  local deadline, time = fake.real_now() + fake.patience, frozen
  for turn = 1, math.maxinteger do
    loop.turn(false)
    local reason, is_elsewhere = find_work()
    if not reason then return end
    if turn == MANY_TURNS and reason == TIMERS_DUE then pass_rounding_error() end
    if fake.real_now() > deadline then
      frozen = time
      error(("the loop is not idle after %g s of real time: %s"):format(fake.patience, reason), 0)
    end
    if is_elsewhere then posix.readable(uv.backend_fd(), 1) end
  end
end

---@return table hold keeps the clock still and libuv alive, until it is closed
local function hold()
  local was_running = not frozen
  frozen = now()
  keep_alive:start(FOREVER_MS, 0, nothing)
  return setmetatable({}, { __close = function()
    keep_alive:stop()
    if was_running then fake.thaw() end
  end })
end

---Runs the loop until it is idle, moves to the next timer's deadline, and so on for that long. Each timer
---sees its own time, rounded up to a millisecond as in the real loop. So is the end, if a timer needs it.
---Returns with the loop idle, and raises if it does not become so. No real time counts meanwhile.
---@param seconds number 0 only lets the loop finish what it can do now
function fake.advance(seconds)
  check.argument("advance", "seconds", seconds, check.seconds)
  if seconds == math.huge then check.misuse "advance: 'seconds' must be finite" end
  if not loop.is_free() then check.misuse "the clock cannot be advanced from inside a task or a callback" end
  local _ <close> = hold()
  local finish = now() + seconds
  local last_tick = math.ceil(finish * TICKS_PER_SECOND)
  run_until_idle()
  while true do
    local tick, time = next_timer()
    if not time or tick > last_tick then break end
    frozen = time
    run_until_idle()
  end
  frozen = math.max(now(), finish)
  reset_alarm()
  run_until_idle()
end

return fake
