-- Randomness from the system. `math.random` belongs to the script, which may seed it.

local uv = require("m2m.loop.luv").load()

local random = {}

---@param count integer
---@return string
function random.bytes(count)
  return assert(uv.random(count, 0))
end

---@param limit integer at most 2^32
---@return integer from 0 to one below the limit
function random.below(limit)
  return string.unpack("I4", random.bytes(4)) % limit
end

return random
