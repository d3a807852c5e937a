-- A timer for the upkeep of storage. Unlike those on the wheel it does not keep the loop running, since
-- closing does that upkeep too. Only the wheel follows a test's clock, so under one it goes there.

local clock = require "m2m.loop.clock"
local jobs = require "m2m.loop.jobs"
local loop = require "m2m.loop"
local resources = require "m2m.loop.resources"
local uv = require "luv"
local wheel = require "m2m.loop.wheel"

---@class m2m.UpkeepTimer
---@field private handle uv.uv_timer_t
---@field private ring fun()
---@field private on_wheel? m2m.Timer
local Timer = {}
Timer.__index = Timer

local A_DAY = 86400
-- The two kinds of timer round to milliseconds, each in its own way.
local ROUNDING_MS = 2

---@generic T
---@param fn fun(subject: T) runs after the script's timers that were due by then
---@param subject T
---@return m2m.UpkeepTimer
function Timer.new(fn, subject)
  local handle = resources.handle(assert(uv.new_timer()))
  handle:unref()
  local function ring()
    -- A script that runs libuv by itself does no jobs.
    if loop.is_free() then return jobs.protect(fn, subject) end
    jobs.defer(fn, subject)
    uv.stop() -- or else libuv may go on to sleep, with the job undone
  end
  return setmetatable({ handle = handle, ring = ring }, Timer)
end

---@param seconds number
function Timer:start(seconds)
  self:stop()
  if clock.is_fake() then
    self.on_wheel = wheel.add(clock.now() + seconds, self.ring)
    return
  end
  uv.update_time()
  self.handle:start(math.ceil(math.min(seconds, A_DAY) * 1000) + ROUNDING_MS, 0, self.ring)
end

function Timer:stop()
  if self.on_wheel then self.on_wheel:cancel() else self.handle:stop() end
  self.on_wheel = nil
end

function Timer:close()
  if self.on_wheel then self.on_wheel:cancel() end
  resources.close_handle(self.handle)
end

return Timer
