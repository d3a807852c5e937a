-- The bridge's work on one connection. Each turn reads, stores the commands that came, and only
-- then writes, so the broker has no acknowledgement of a command that is not yet synced.

local Connection = require "m2m.fleet.bridge.connection"
local clock = require "m2m.loop.clock"
local log = require "m2m.base.log"

---@class m2m.mqtt.Parts
---@field topics m2m.mqtt.Topics
---@field window m2m.mqtt.Window
---@field readings m2m.mqtt.Readings
---@field news m2m.mqtt.News
---@field presence m2m.mqtt.Presence
---@field commands m2m.mqtt.Commands
---@field backlog m2m.mqtt.Backlog

---@class m2m.mqtt.Session
---@field online boolean the broker has taken our status
---@field private connection m2m.mqtt.Connection
---@field private parts m2m.mqtt.Parts
---@field private on_online fun()
---@field private status_id integer
---@field private filters table<integer, string> by the id of the packet that subscribes
---@field private owed_since number from when the broker has owed an acknowledgement and given none
local Session = { TIMEOUT = 30 }
Session.__index = Session

-- How often the library asks to see to its pings. A broker may shorten the keep-alive.
local TICK = 1

---@param connection m2m.mqtt.Connection
---@param parts m2m.mqtt.Parts
---@param on_online fun()
---@return m2m.mqtt.Session
function Session.new(connection, parts, on_online)
  return setmetatable({
    connection = connection, parts = parts, on_online = on_online, online = false, filters = {},
    owed_since = clock.now(),
  }, Session)
end

---@private
---@return string? problem
function Session:greet()
  local topics = self.parts.topics
  for _, filter in ipairs(topics.filters) do
    local id, problem = self.connection:subscribe(filter)
    if not id then return problem end
    self.filters[id] = filter
  end
  local id, problem = self.connection:publish { topic = topics.status, payload = "online", retained = true }
  self.status_id = id
  return problem
end

---No reading leaves until the status is taken, so a user with no rights at all skips none.
---@private
---@param event m2m.mqtt.Event
---@return string? problem
function Session:on_published(event)
  self.owed_since = clock.now()
  if self.online then return self.parts.window:acknowledge(event.id, event.reason) end
  if event.id ~= self.status_id then return nil end
  local refusal = Connection.refusal(event.reason)
  if refusal then return ("cannot publish on %s: %s"):format(self.parts.topics.status, refusal) end
  self.online = true
  self.on_online()
end

---@private
---@return string? problem
function Session:receive()
  local events, problem = self.connection:read()
  local messages = {}
  for _, event in ipairs(events) do
    if event.type == "message" then
      messages[#messages + 1] = event
    elseif event.type == "published" then
      problem = self:on_published(event) or problem
    elseif event.type == "subscribed" and Connection.refusal(event.reason) then
      log.warn("MQTT: no commands on %s: %s", self.filters[event.id], Connection.refusal(event.reason))
    end
  end
  -- Messages that can no longer be acknowledged will come again.
  if problem or not messages[1] then return problem end
  return self.parts.commands:take_all(messages) or self.connection:write()
end

---@private
---@return boolean
function Session:has_more()
  local parts = self.parts
  if not (self.online and parts.window:wants_more()) then return false end
  return parts.readings.behind or parts.presence.sweeping or parts.backlog:has_more()
    or not parts.news:is_empty()
end

---@private
---@return string? problem
function Session:send()
  local parts = self.parts
  if self:has_more() then
    local problem = parts.backlog:fill() or parts.presence:fill()
    parts.news:fill()
    problem = problem or parts.readings:fill()
    if problem then return "cannot read the database: " .. problem end
  end
  if self.online and not parts.window:is_busy() then self.owed_since = clock.now() end
  return self.online and parts.window:release(self.connection) or self.connection:write()
end

---Waits until the connection is of no more use.
---@return string problem
function Session:run()
  local problem = self:greet()
  while not problem do
    self.connection:wait(self:has_more() and 0 or TICK)
    local is_owed = not self.online or self.parts.window:is_busy()
    problem = self:receive()
    if is_owed and clock.now() - self.owed_since > Session.TIMEOUT then problem = problem or "timed out" end
    problem = problem or self:send()
  end
  return problem
end

return Session
