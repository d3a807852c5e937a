-- The trial of an update. It passes once it has run with no error, has reached a server that could send it
-- the next, and has been healthy by its own checks for the trial's length without a break.

local clock = require "m2m.loop.clock"
local health = require "m2m.loop.health"
local log = require "m2m.base.log"
local loop = require "m2m.loop"
local running = require "m2m.agent.running"
local task = require "m2m.loop.task"

---@class m2m.Trial
---@field private seconds number
---@field private on_pass fun()
---@field private on_fail fun(reason: string)
---@field private started? number
---@field private healthy_since number
---@field private timer? m2m.Timer
---@field private error? string the first
---@field private has_warned? boolean
---@field private closed? boolean
local Trial = {}
Trial.__index = Trial

local TIMES_TO_PASS, CHECKS = 10, 60

---@param seconds number
---@param is_to_blame fun(): boolean for an error in the running task
---@param on_pass fun()
---@param on_fail fun(reason: string)
---@return m2m.Trial
function Trial.new(seconds, is_to_blame, on_pass, on_fail)
  local self = setmetatable({ seconds = seconds, on_pass = on_pass, on_fail = on_fail }, Trial)
  function log.on_failure(report)
    if self.error or not is_to_blame() or self:excuses(report) then return end
    self.error = report
    if self.timer then self:at(0, self.check) end
  end
  return self
end

---@private
---@param times number
---@return boolean whether it has run for that many times its length
function Trial:has_lasted(times)
  return clock.now() >= self.started + times * self.seconds
end

---An error in a request may be the fault of its arguments, and its sender is told of it. An early health
---check may trip over a value that has yet to be read.
---@package
---@param report string of an error in the running task
---@return boolean
function Trial:excuses(report)
  if task.requests[coroutine.running()] then return true end
  return report:find "^a health check failed" ~= nil and not (self.started and self:has_lasted(1))
end

---@return string? problem
local function find_lack_of_contact()
  local problem = "it opened no uplink that may send updates"
  for _, uplink in ipairs(running.uplinks()) do
    if uplink:is_trusted() then
      if uplink:has_reached() then return nil end
      problem = "it did not reach the server: " .. (uplink:stats().last_error or "there was no reply")
    end
  end
  return problem
end

---@private
---@param time number
---@param method fun(self: m2m.Trial)
function Trial:at(time, method)
  if self.timer then self.timer:cancel() end
  self.timer = loop.at(time, function() method(self) end)
end

---May wait.
---@private
---@return string? problem
function Trial:find_ill_health()
  self:at(math.max(self.started + TIMES_TO_PASS * self.seconds, clock.now() + self.seconds),
    function() self.on_fail "it is not healthy: its check did not return" end)
  local problem = health.find_problem()
  if not problem then return nil end
  self.healthy_since = clock.now()
  return "it is not healthy: " .. problem
end

---@private
function Trial:check()
  local problem = self.error or self:find_ill_health()
  if self.closed then return end
  problem = self.error or find_lack_of_contact() or problem
  if self.error or problem and self:has_lasted(TIMES_TO_PASS) then return self.on_fail(problem) end
  if not problem and clock.now() >= self.healthy_since + self.seconds then return self.on_pass() end
  if problem and self:has_lasted(1) and not self.has_warned then
    self.has_warned = true
    log.warn("the trial goes on: %s", problem)
  end
  self:at(clock.now() + self.seconds / CHECKS, self.check)
end

---Call it once the script has loaded.
function Trial:start()
  if self.closed then return end
  self.started, self.healthy_since = clock.now(), clock.now()
  self:at(self.error and 0 or self.started + self.seconds / CHECKS, self.check)
end

function Trial:close()
  if self.timer then self.timer:cancel() end
  self.closed, log.on_failure = true, nil
end

return Trial
