-- m2m.lock: the public form of a lock, which one task holds at a time.

local Lock = require "m2m.loop.lock"
local check = require "m2m.base.check"
local resources = require "m2m.loop.resources"

---@class m2m.Mutex
---@field private lock m2m.Lock
local Mutex = { __name = "m2m.lock" }
Mutex.__index = Mutex

---@class m2m.Hold: m2m.Resource
---@field private turn m2m.Turn
local Hold = { __name = "m2m.hold" }
Hold.__index = Hold

---@return m2m.Mutex
function Mutex.new()
  return setmetatable({ lock = Lock.new() }, Mutex)
end

---@param timeout? number
---@return m2m.Hold?
---@return string? message
---@return string? code
function Mutex:hold(timeout)
  if timeout ~= nil then check.argument("lock:hold", "timeout", timeout, check.seconds) end
  local hold = setmetatable({ turn = self.lock:queue() }, Hold)
  local waiting <close> = resources.unfinished(hold)
  if not hold:wait(timeout) then return nil, "timed out waiting for the lock", "timeout" end
  waiting.resource = nil
  return hold
end

---@package
---@param timeout? number
---@return boolean? is_held
function Hold:wait(timeout)
  return self.turn:wait(timeout)
end

function Hold:close()
  self.turn:close()
end

Hold.__close = Hold.close
check.methods(Mutex, "lock", "hold")
check.methods(Hold, "hold", "close")

return Mutex
