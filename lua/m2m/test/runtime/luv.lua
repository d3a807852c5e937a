-- luv, as a simulation has it. Its timers and clocks follow the simulated time. What needs libuv's loop is
-- refused, since that never runs here, and the rest is luv's own.

local check = require "m2m.base.check"
local clock = require "m2m.test.runtime.clock"
local real = require("m2m.test.runtime").real_luv()
local wheel = require "m2m.loop.wheel"

local uv = check.merge(real)

---@class m2m.SimulatedLuvTimer
---@field private pending? m2m.Timer
---@field private is_closed? boolean
---@field private owner? m2m.Owner
local Timer = { __name = "uv_timer" }
Timer.__index = Timer

local REFUSED = {
  spawn = true, kill = true, chdir = true, getaddrinfo = true, getnameinfo = true, walk = true,
}

local function nothing() end

for name in pairs(real) do
  if REFUSED[name] or name:find "^new_" then
    uv[name] = function()
      check.misuse("luv's %s is not simulated; use m2m.net or m2m.process, or replace the module that calls "
        .. "it with the option 'modules'", name)
    end
  end
end

---@param timeout number milliseconds, as is the next
---@param period number 0 for none
---@param fn fun()
---@return integer
function Timer:start(timeout, period, fn)
  self:stop()
  self.pending = wheel.add(clock.now() + timeout / 1000, function()
    self.pending = nil
    if period > 0 then self:start(period, period, fn) end
    fn()
  end, self.owner)
  return 0
end

---@return integer
function Timer:stop()
  if self.pending then self.pending:cancel() end
  self.pending = nil
  return 0
end

---@param on_closed? fun()
function Timer:close(on_closed)
  self:stop()
  self.is_closed = true
  if on_closed then wheel.add(0, on_closed, self.owner) end
end

---@return boolean
function Timer:is_active()
  return self.pending ~= nil
end

---@return boolean
function Timer:is_closing()
  return self.is_closed == true
end

Timer.ref, Timer.unref = nothing, nothing

---@return m2m.SimulatedLuvTimer timer that ends with its script
function uv.new_timer()
  return setmetatable({ owner = require("m2m.loop.owner").running() }, Timer)
end

---@return integer milliseconds
function uv.now()
  return math.floor(clock.now() * 1000 + 0.5)
end

---@return integer nanoseconds
function uv.hrtime()
  return math.floor(clock.now() * 1e9)
end

---@return integer seconds
---@return integer microseconds
function uv.gettimeofday()
  return clock.wall(), uv.now() % 1000 * 1000
end

uv.timer_start, uv.timer_stop, uv.close = Timer.start, Timer.stop, Timer.close
uv.is_active, uv.is_closing, uv.uptime = Timer.is_active, Timer.is_closing, clock.now
uv.run, uv.stop, uv.update_time, uv.ref, uv.unref = nothing, nothing, nothing, nothing, nothing

return uv
