-- The script's timers: sleep, after and every.

local Future = require "m2m.loop.future"
local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local task = require "m2m.loop.task"
local wheel = require "m2m.loop.wheel"

local timers = {}

---@param seconds number
function timers.sleep(seconds)
  Future.new():wait(check.argument("m2m.sleep", "seconds", seconds, check.seconds))
end

---@param seconds any
---@param fn any
local function refuse(seconds, fn)
  check.argument("m2m.after", "seconds", seconds, check.seconds)
  check.argument("m2m.after", "fn", fn, check.func)
end

---@param owner? m2m.Owner
---@return m2m.After after a C function, whose timers carry that owner
function timers.after_for(owner)
  return wheel.relative(clock, refuse, owner)
end

timers.after = timers.after_for(nil)

---@class m2m.Interval
---@field package timer m2m.Timer
---@field package is_cancelled? boolean a paused owner may hold a beat that has left the wheel
local Interval = { __name = "m2m.timer" }
Interval.__index = Interval

---@return boolean was_running
function Interval:cancel()
  local was_running = not self.is_cancelled
  self.is_cancelled = true
  self.timer:cancel()
  return was_running
end

Interval.close, Interval.__close = Interval.cancel, Interval.cancel
check.methods(Interval, "timer", "cancel close")

---Beats keep to the first one's rhythm. One that is missed, or that finds the handler still
---waiting, is skipped, so that calls never pile up.
---@param period number
---@param fn fun()
---@param owner? m2m.Owner
---@return m2m.Interval
function timers.every(period, fn, owner)
  check.argument("m2m.every", "seconds", period, check.period)
  check.argument("m2m.every", "fn", fn, check.func)
  local interval = setmetatable({}, Interval)
  local due, busy = clock.now() + period, false
  local function beat()
    if interval.is_cancelled then return end
    due = due + period * (1 + math.max(0, (clock.now() - due) // period))
    interval.timer = wheel.add(due, beat, owner)
    if busy then return end
    busy = true
    task.try("a timer", fn)
    busy = false
  end
  interval.timer = wheel.add(due, beat, owner)
  return interval
end

return timers
