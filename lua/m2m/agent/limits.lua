-- The limits on a script's time and memory. There is one set, for the life of the process.

local check = require "m2m.base.check"
local log = require "m2m.base.log"
local native = require "m2m.sys.guard"
local task = require "m2m.loop.task"

---@class m2m.Limits
---@field private guard userdata
---@field private memory integer
local Limits = {}
Limits.__index = Limits

-- With more than this of the heap in use after a collection, the agent cannot go on.
local FULL = 0.9

local resume = coroutine.resume

---The warning is for a script that catches the error.
---@param position string
---@param seconds number
---@param is_first boolean
---@return string error
local function on_overrun(position, seconds, is_first)
  local message = ("%s: stopped after %g s without waiting"):format(position, seconds)
  if is_first then log.limited("%s", message) end
  return message
end

---@param seconds number
---@return integer
local function milliseconds(seconds)
  return math.ceil(math.min(seconds, 1e9) * 1000)
end

---The guard must know which coroutine is running, a script's own too.
---@param guard userdata
local function follow_coroutines(guard)
  local wrap = coroutine.wrap
  rawset(coroutine, "resume", guard:follow(resume, 0))
  rawset(coroutine, "close", guard:follow(coroutine.close, 0))
  rawset(coroutine, "wrap", function(body)
    local wrapped = wrap(check.argument("coroutine.wrap", "f", body, check.func))
    return guard:follow(wrapped, 0, (select(2, debug.getupvalue(wrapped, 1))))
  end)
end

---@param seconds number that a task may run without waiting
---@param memory integer
---@return m2m.Limits
function Limits.impose(seconds, memory)
  local guard = native.open(check.OWN_SOURCE, on_overrun)
  task.supervise(function(fn) return guard:follow(fn, milliseconds(seconds)) end)
  follow_coroutines(guard)
  guard:limit_heap(memory)
  return setmetatable({ guard = guard, memory = memory }, Limits)
end

---@param seconds? number
---@return function resume for a coroutine that is allowed so long each time, or any time
function Limits:resumer(seconds)
  return self.guard:follow(resume, milliseconds(seconds or 0))
end

---Call it before the loop sleeps. Once it finds the heap full, it lifts that limit, so that the
---agent can close.
---@return boolean is_full
function Limits:rest()
  if not self.guard:rest() then return false end
  collectgarbage()
  if self.guard:limit_heap() < FULL * self.memory then return false end
  self.memory = self.memory + self.memory // 2
  self.guard:limit_heap(self.memory)
  return true
end

return Limits
