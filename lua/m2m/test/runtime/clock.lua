-- A simulation's clocks, in place of loop/clock.lua. Only its loop moves them.

local clock = {}

-- Code takes the time 0 for one that is long past.
local START = 1000.0
-- Ten steps of 0.1 s are a second, whichever way their sum is rounded.
local ROUNDING = 1e-4

local now, wall_at_start = START, 0

clock.started, clock.ROUNDING = START, ROUNDING

---@return number
function clock.now()
  return now
end

---@param time number on the monotonic clock, and not in the past
function clock.move_to(time)
  now = time
end

---@return number seconds since the simulation began
function clock.elapsed()
  return now - START
end

---@return integer
function clock.wall()
  return math.floor(wall_at_start + (now - START) + ROUNDING)
end

clock.uptime = clock.now

---@return string
function clock.boot()
  return "simulated"
end

---@param a? number
---@param b? number
---@return number? time the earlier of those that there are
function clock.earliest(a, b)
  return a and b and math.min(a, b) or a or b
end

---Also makes `os.time` and `os.date` follow it. This `os` is the simulation's own copy.
---@param time number seconds since 1970 at which the simulation begins
function clock.begin(time)
  local to_seconds, format_date = os.time, os.date
  wall_at_start = time
  rawset(os, "time", function(date)
    if date == nil then return clock.wall() end
    return to_seconds(date)
  end)
  rawset(os, "date", function(format, at) return format_date(format, at or clock.wall()) end)
end

return clock
