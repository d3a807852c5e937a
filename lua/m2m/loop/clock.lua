-- The two clocks. Callers look these functions up at each use, so that a test can replace them.

local hrtime = require("luv").hrtime

local clock = {}

---@return number seconds that only ever move forward, from an arbitrary start
function clock.now()
  return hrtime() / 1e9
end

---@return integer seconds since 1970, as far as the device knows
function clock.wall()
  return os.time()
end

return clock
