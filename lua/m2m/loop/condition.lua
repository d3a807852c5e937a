-- A condition variable: calls wait on it until they can go on. Nothing is handed to one that waits, so
-- nothing is lost when it times out or is cancelled.

local Future = require "m2m.loop.future"
local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"

---@class m2m.Condition
---@field private change? m2m.Future
local Condition = {}
Condition.__index = Condition

---@return m2m.Condition
function Condition.new()
  return setmetatable({}, Condition)
end

---Checks a public function's `timeout`.
---@param where string the function
---@param timeout any
---@return number? deadline nil for none
function Condition.deadline(where, timeout)
  if timeout == nil then return nil end
  return clock.now() + check.argument(where, "timeout", timeout, check.seconds)
end

---@param deadline? number
---@return number? seconds
function Condition.time_left(deadline)
  return deadline and math.max(0, deadline - clock.now())
end

---Has each call that waits try again.
---@return boolean was_awaited
function Condition:notify()
  local change = self.change
  if not change then return false end
  self.change = nil
  change:resolve(true)
  return true
end

---Tries now, after each `notify`, and a last time at the deadline.
---@param deadline? number
---@param try fun(...: any): any, any?, string? gives nothing if it must wait
---@param ... any
---@return any value from `try`; or else nil, a message and "timeout"
---@return any? message
---@return string? code
function Condition:wait(deadline, try, ...)
  local lateness
  while true do
    local value, message, code = try(...)
    if value ~= nil or message then return value, message, code end
    if lateness then return nil, lateness, "timeout" end
    self.change = self.change or Future.new()
    lateness = select(2, self.change:wait(Condition.time_left(deadline)))
    if not lateness and deadline and clock.now() >= deadline then lateness = "timed out" end
  end
end

return Condition
