-- The script's timers: sleep, after and every.

local Future = require "m2m.loop.future"
local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local loop = require "m2m.loop"
local task = require "m2m.loop.task"

local timers = {}

---@param seconds number
function timers.sleep(seconds)
  Future.new():wait(check.argument("m2m.sleep", "seconds", seconds, check.seconds))
end

---@type fun(seconds: number, fn: fun()): m2m.Timer
timers.after = loop.relative(clock, function(seconds, fn)
  check.argument("m2m.after", "seconds", seconds, check.seconds)
  check.argument("m2m.after", "fn", fn, check.func)
end)

---@class m2m.Interval
---@field private timer m2m.Timer
local Interval = { __name = "m2m.timer" }
Interval.__index = Interval

---@return boolean was_pending
function Interval:cancel()
  return self.timer:cancel()
end

Interval.close, Interval.__close = Interval.cancel, Interval.cancel
check.methods(Interval, "timer", "cancel close")

---Beats keep to the first one's rhythm. One that is missed, or that finds the handler still
---waiting, is skipped, so that calls never pile up.
---@param period number
---@param fn fun()
---@return m2m.Interval
function timers.every(period, fn)
  check.argument("m2m.every", "seconds", period, check.period)
  check.argument("m2m.every", "fn", fn, check.func)
  local interval = setmetatable({}, Interval)
  local due, busy = clock.now() + period, false
  local function beat()
    due = due + period * (1 + math.max(0, (clock.now() - due) // period))
    interval.timer = loop.at(due, beat)
    if busy then return end
    busy = true
    task.try("a timer", fn)
    busy = false
  end
  interval.timer = loop.at(due, beat)
  return interval
end

return timers
