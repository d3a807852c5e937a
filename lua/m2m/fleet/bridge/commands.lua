-- Gives the fleet the commands that come from the broker, and tells what becomes of each.

local clock = require "m2m.loop.clock"
local json = require "m2m.base.json"
local log = require "m2m.base.log"
local request = require "m2m.fleet.bridge.request"
local spawn = require "m2m.loop.spawn"
local text = require "m2m.base.text"

---@class m2m.mqtt.Commands
---@field private fleet m2m.Fleet
---@field private topics m2m.mqtt.Topics
---@field private news m2m.mqtt.News
---@field private allowance number how many may come at once
---@field private counted_at number
local Commands = {}
Commands.__index = Commands

-- Enough for one to each device of a large fleet, or for what gathered in an outage.
local BURST, PER_SECOND = 10000, 1000
local MAX_QUOTED = 300

-- With any other code, the fault is the fleet's own, and the broker must keep the command.
local REFUSALS = { invalid = true, not_found = true, limit = true, too_large = true, conflict = true }

local OUTCOME = { "id", "key", "device", "path", "state", "result", "reason", "updated" }
local REFUSAL = { "key", "topic", "state", "code", "reason" }

---@param fleet m2m.Fleet
---@param topics m2m.mqtt.Topics
---@param news m2m.mqtt.News
---@return m2m.mqtt.Commands
function Commands.new(fleet, topics, news)
  return setmetatable({
    fleet = fleet, topics = topics, news = news, allowance = BURST, counted_at = clock.now(),
  }, Commands)
end

---@param command table as the fleet gives it
function Commands:tell(command)
  local topic = self.topics:about(command.device, "outcome")
  local entry = { command = command.id, state = command.state }
  self.news:put {
    subject = command.id, topic = topic, payload = json.encode(command, OUTCOME),
    on_settled = function() self.fleet:mark_published(entry) end,
  }
end

---@private
---@return boolean
function Commands:admit()
  local now = clock.now()
  self.allowance = math.min(BURST, self.allowance + (now - self.counted_at) * PER_SECOND)
  self.counted_at = now
  if self.allowance < 1 then return false end
  self.allowance = self.allowance - 1
  return true
end

---@private
---@param target m2m.mqtt.Target
---@param message m2m.mqtt.Event
---@return table? command
---@return string? reason
---@return string? code
---@return string? key
function Commands:queue(target, message)
  if #message.payload > request.MAX_SIZE then
    return nil, ("a command is at most %d bytes"):format(request.MAX_SIZE), "too_large"
  end
  local wanted, problem, key = request.parse(target, message.payload)
  key = wanted and wanted.key or key
  if message.retained then return nil, "a retained command is never run", "retained", key end
  if not wanted then return nil, problem, "invalid", key end
  if not self:admit() then return nil, ("over %d commands a second"):format(PER_SECOND), "limit", key end
  local options = { ttl = wanted.ttl, key = key, kind = wanted.kind }
  local command, reason, code = self.fleet:send(target.device, wanted.path, wanted.body, options)
  return command, reason, code, key
end

---@private
---@param message m2m.mqtt.Event
---@return true?
---@return string? problem
function Commands:take(message)
  local target = self.topics:parse(message.topic)
  -- The session may still have subscriptions under an earlier prefix. An empty retained message
  -- only clears the one before.
  if not target or message.retained and message.payload == "" then return true end
  local command, reason, code, key = self:queue(target, message)
  if command then
    -- A repeat causes no event, and an event is no older than this answer.
    if not self.news:has(command.id) then self:tell(command) end
    return true
  end
  if not REFUSALS[code] and code ~= "retained" then return nil, reason end
  local topic = text.shorten(message.topic, MAX_QUOTED)
  log.limited("MQTT: refused a command on %s: %s", topic, reason)
  key, reason = key and text.shorten(key, MAX_QUOTED), text.printable(reason)
  local refusal = { key = key, topic = topic, state = "refused", code = code, reason = reason }
  self.news:put { topic = target.outcome, payload = json.encode(refusal, REFUSAL) }
  return true
end

---Waits until each is synced or refused. They start in order, and so can share a commit.
---@param messages m2m.mqtt.Event[]
---@return string? problem if the broker must deliver them again
function Commands:take_all(messages)
  local tasks, problem = {}, nil
  for i, message in ipairs(messages) do tasks[i] = spawn(self.take, self, message) end
  for _, taking in ipairs(tasks) do
    local _, message, code = taking:join()
    -- A fault of ours is logged. It would only come back with the message.
    if code ~= "failed" then problem = problem or message end
  end
  return problem and "cannot store a command: " .. problem
end

return Commands
