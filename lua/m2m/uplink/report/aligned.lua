-- A timer that fires at each multiple of a length by the wall clock, for a report with `align`.

local clock = require "m2m.loop.clock"
local loop = require "m2m.loop"

-- Nothing tells us when the wall clock is set, so the timer compares it with the monotonic one this often.
local LOOK_EVERY = 60
-- After a larger step, the next multiple is counted from the new time.
local MAX_STEP = 60

---@class m2m.AlignedTimer
---@field private length integer
---@field private fn fun(time: integer)
---@field private due integer POSIX time
---@field private timer m2m.Timer
local Aligned = {}
Aligned.__index = Aligned

---@param length integer seconds
---@param fn fun(time: integer) gets the multiple that has come
---@return m2m.AlignedTimer
function Aligned.start(length, fn)
  local self, wall = setmetatable({ length = length, fn = fn }, Aligned), clock.wall()
  self.due = wall - wall % length + length
  self:sleep(wall)
  return self
end

---@private
---@param wall integer
function Aligned:sleep(wall)
  local now = clock.now()
  self.timer = loop.at(now + math.min(self.due - wall, LOOK_EVERY), function() self:look(wall - now) end)
end

---@private
---@param offset number of the wall clock from the monotonic one, at the last look
function Aligned:look(offset)
  local wall = clock.wall()
  local multiple = wall - wall % self.length
  local has_stepped = math.abs(wall - clock.now() - offset) > MAX_STEP
  local is_due = wall >= self.due and not has_stepped
  if is_due or has_stepped then self.due = multiple + self.length end
  self:sleep(wall)
  if is_due then self.fn(multiple) end
end

function Aligned:cancel()
  self.timer:cancel()
end

return Aligned
