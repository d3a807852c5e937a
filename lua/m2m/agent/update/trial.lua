-- The trial of an update. It passes once it has run for a time with no error, has reached a server that
-- could send it the next, and is healthy by its own checks.

local Commands = require "m2m.uplink.commands"
local clock = require "m2m.loop.clock"
local health = require "m2m.loop.health"
local log = require "m2m.base.log"
local loop = require "m2m.loop"
local running = require "m2m.agent.running"

---@class m2m.Trial
---@field private seconds number
---@field private on_pass fun()
---@field private on_fail fun(reason: string)
---@field private deadline number for reaching the server
---@field private timer? m2m.Timer
---@field private error? string the first
---@field private closed? boolean
local Trial = {}
Trial.__index = Trial

local TIMES_TO_REACH, CHECKS = 10, 60

---@param seconds number
---@param is_to_blame fun(): boolean for an error in the running task
---@param on_pass fun()
---@param on_fail fun(reason: string)
---@return m2m.Trial
function Trial.new(seconds, is_to_blame, on_pass, on_fail)
  local self = setmetatable({ seconds = seconds, on_pass = on_pass, on_fail = on_fail }, Trial)
  function log.on_failure(report)
    -- An error under a server's command may be the fault of its arguments, and its sender is told of it.
    if self.error or not is_to_blame() or Commands.tasks[coroutine.running()] then return end
    self.error = report
    if self.timer then self:at(0, self.check) end
  end
  return self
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
  self:at(math.max(self.deadline, clock.now() + self.seconds),
    function() self.on_fail "it is not healthy: its check did not return" end)
  local problem = health.find_problem()
  return problem and "it is not healthy: " .. problem
end

---@private
function Trial:check()
  local problem = self.error or find_lack_of_contact() or self:find_ill_health()
  if self.closed then return end
  if self.error or problem and clock.now() >= self.deadline then
    self.on_fail(self.error or problem)
  elseif problem then
    self:at(clock.now() + self.seconds / CHECKS, self.check)
  else
    self.on_pass()
  end
end

---Call it once the script has loaded.
function Trial:start()
  if self.closed then return end
  self.deadline = clock.now() + TIMES_TO_REACH * self.seconds
  self:at(self.error and 0 or clock.now() + self.seconds, self.check)
end

function Trial:close()
  if self.timer then self.timer:cancel() end
  self.closed, log.on_failure = true, nil
end

return Trial
