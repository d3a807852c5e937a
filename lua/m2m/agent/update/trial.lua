-- The trial of an update. It passes once it has run for a time with no error, and has reached a
-- server that could send it the next.

local clock = require "m2m.loop.clock"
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
    if self.error or not is_to_blame() then return end
    self.error = report
    if self.timer then self:check_at(0) end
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
function Trial:check_at(time)
  if self.timer then self.timer:cancel() end
  self.timer = loop.at(time, function()
    local problem, now = find_lack_of_contact(), clock.now()
    if self.error or problem and now >= self.deadline then return self.on_fail(self.error or problem) end
    if problem then self:check_at(now + self.seconds / CHECKS) else self.on_pass() end
  end)
end

---Call it once the script has loaded.
function Trial:start()
  if self.closed then return end
  self.deadline = clock.now() + TIMES_TO_REACH * self.seconds
  self:check_at(self.error and 0 or clock.now() + self.seconds)
end

function Trial:close()
  if self.timer then self.timer:cancel() end
  self.closed, log.on_failure = true, nil
end

return Trial
