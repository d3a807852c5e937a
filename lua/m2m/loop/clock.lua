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

---@param a? number
---@param b? number
---@return number? time the earlier of those that there are
function clock.earliest(a, b)
  return a and b and math.min(a, b) or a or b
end

return clock
