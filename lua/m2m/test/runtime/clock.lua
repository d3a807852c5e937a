-- A simulation's time. Only its loop moves it.

local clock = {}

-- Code takes the time 0 for one that is long past.
local START = 1000.0
-- Ten steps of 0.1 s are a second, whichever way their sum is rounded.
local ROUNDING = 1e-4

local now, wall_at_start = START, 0

clock.ROUNDING = ROUNDING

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

---Makes loop/clock.lua, `os.time` and `os.date` follow it. Those are the simulation's own copies.
---@param time number seconds since 1970 at which the simulation begins
function clock.begin(time)
  local to_seconds, format_date = os.time, os.date
  wall_at_start = time
  local system = require "m2m.loop.clock"
  system.now, system.wall, system.uptime = clock.now, clock.wall, clock.now
  rawset(os, "time", function(date)
    if date == nil then return clock.wall() end
    return to_seconds(date)
  end)
  rawset(os, "date", function(format, at) return format_date(format, at or clock.wall()) end)
end

return clock
