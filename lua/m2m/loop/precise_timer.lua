-- Waits that end within microseconds of their time. The wheel and libuv each round up to a millisecond,
-- which together is as long as the silence between two frames on a serial line.

local clock = require "m2m.loop.clock"
local posix = require "m2m.sys.posix"
local resources = require "m2m.loop.resources"
local uv = require "luv"

---@class m2m.PreciseTimer
---@field private descriptor? any without one, waits are only as precise as the wheel
---@field private poll uv.uv_poll_t
local Timer = {}
Timer.__index = Timer

---@return m2m.PreciseTimer timer for one wait at a time
function Timer.new()
  local descriptor = not clock.is_fake() and posix.timer_open() or nil
  local poll = descriptor and resources.handle(assert(uv.new_poll(descriptor:fileno())))
  return setmetatable({ descriptor = descriptor, poll = poll }, Timer)
end

---Waits for a future, which it may resolve when the time has passed.
---@param future m2m.Future
---@param seconds number
function Timer:wait(future, seconds)
  if not self.descriptor or seconds <= 0 or seconds > 0.5 then
    future:wait(seconds)
    return
  end
  posix.timer_set(self.descriptor, math.ceil(seconds * 1e9))
  self.poll:start("r", function()
    self.poll:stop()
    future:resolve()
  end)
  future:wait()
end

function Timer:close()
  if not self.descriptor then return end
  resources.close_handle(self.poll)
  self.descriptor:close()
  self.descriptor = nil
end

return Timer
