-- The clocks. Callers look these functions up at each use, so that a test can replace them.

local posix = require "m2m.sys.posix"
local uv = require("m2m.loop.luv").load()

local clock = {}

---Seconds that only ever move forward, from an arbitrary start.
---@type fun(): number
clock.now = posix.now

clock.started = clock.now()

---@return boolean whether a test has replaced `now`, which only the wheel's timers follow
function clock.is_fake()
  return clock.now ~= posix.now
end

---@return integer seconds since 1970, as far as the device knows
function clock.wall()
  return os.time()
end

---@return number seconds since the machine started, those that it was suspended included
function clock.uptime()
  return uv.uptime() or clock.now()
end

---@return string? id of this start of the machine
function clock.boot()
  local file <close> = io.open "/proc/sys/kernel/random/boot_id"
  return file and file:read "l"
end

---@param a? number
---@param b? number
---@return number? time the earlier of those that there are
function clock.earliest(a, b)
  return a and b and math.min(a, b) or a or b
end

return clock
