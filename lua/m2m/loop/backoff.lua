-- Delays between retries: they double up to a cap, and each is drawn from the upper half of its
-- range, so that devices that failed together do not retry together.

local random = require "m2m.loop.random"

---@class m2m.Backoff
---@field cap number
---@field private first number
---@field private ceiling number
local Backoff = {}
Backoff.__index = Backoff

---@param first number
---@param cap number
---@return m2m.Backoff
function Backoff.new(first, cap)
  first = math.min(first, cap)
  return setmetatable({ first = first, cap = cap, ceiling = first }, Backoff)
end

---@param slowly? boolean go straight to the cap
---@return number seconds
function Backoff:next(slowly)
  local ceiling = slowly and self.cap or self.ceiling
  self.ceiling = math.min(2 * ceiling, self.cap)
  return ceiling * (1 - random.below(1024) / 2048)
end

function Backoff:reset()
  self.ceiling = self.first
end

return Backoff
