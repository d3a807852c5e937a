-- The bridge between a fleet and a broker: it connects, and connects again for as long as it runs.

local Backlog = require "m2m.fleet.bridge.backlog"
local Backoff = require "m2m.loop.backoff"
local Bookmark = require "m2m.fleet.bridge.bookmark"
local Commands = require "m2m.fleet.bridge.commands"
local Connection = require "m2m.fleet.bridge.connection"
local News = require "m2m.fleet.bridge.news"
local Presence = require "m2m.fleet.bridge.presence"
local Readings = require "m2m.fleet.bridge.readings"
local Reconnector = require "m2m.net.reconnector"
local Session = require "m2m.fleet.bridge.session"
local Topics = require "m2m.fleet.bridge.topics"
local Window = require "m2m.fleet.bridge.window"
local address = require "m2m.net.address"
local log = require "m2m.base.log"
local native = require "m2m.fleet.sys.mqtt"
local request = require "m2m.fleet.bridge.request"
local resources = require "m2m.loop.resources"
local task = require "m2m.loop.task"

---@class m2m.mqtt.Settings
---@field where m2m.Address
---@field prefix string
---@field id string
---@field user? string
---@field password? string
---@field ca? string

---@alias m2m.mqtt.Status {is_online: boolean?, connections: integer, cursor: integer}

---@class m2m.mqtt.Bridge
---@field private fleet m2m.Fleet
---@field private is_online? boolean
---@field private connections integer so far
---@field private settings m2m.mqtt.Settings
---@field private broker string its address
---@field private trust? userdata
---@field private bookmark m2m.mqtt.Bookmark
---@field private parts m2m.mqtt.Parts
---@field private connection? m2m.mqtt.Connection
---@field private complaint? string the last that was logged, while the broker is away
---@field private subscription m2m.Resource
---@field private reconnector m2m.Reconnector
local Bridge = {}
Bridge.__index = Bridge

local FIRST_DELAY, MAX_DELAY = 0.25, 15
local KEEP_ALIVE = 30
-- The broker itself drops a message that is larger.
local MAX_RECEIVED = 1 << 20

---@param fleet m2m.Fleet
---@param prefix string
---@param bookmark m2m.mqtt.Bookmark
---@return m2m.mqtt.Parts
local function assemble(fleet, prefix, bookmark)
  local topics, window = Topics.new(prefix), Window.new()
  local news = News.new(topics, window)
  local parts = {
    topics = topics, window = window, news = news, readings = Readings.new(fleet, topics, window, bookmark),
    presence = Presence.new(fleet, topics, news), commands = Commands.new(fleet, topics, news),
  }
  parts.backlog = Backlog.new(fleet, parts)
  return parts
end

---@private
---@param event table from the fleet
function Bridge:hear(event)
  local parts = self.parts
  if event.type == "values" then parts.readings.behind = true end
  if event.type == "command" then parts.commands:tell(event.command) end
  if event.type == "device" then parts.presence:tell(event.device, event) end
  if self.connection then self.connection:wake() end
end

---@private
---@return m2m.mqtt.Connection?
---@return string? problem
function Bridge:connect()
  local settings = self.settings
  return Connection.open(settings.where.host, {
    port = settings.where.port, id = settings.id, user = settings.user, password = settings.password,
    will_topic = self.parts.topics.status, will = "offline", keep_alive = KEEP_ALIVE, window = Window.SIZE,
    max_packet = MAX_RECEIVED, max_payload = request.MAX_SIZE + 1,
  }, self.trust, Session.TIMEOUT)
end

---@private
---@param connection m2m.mqtt.Connection
function Bridge:resume(connection)
  local parts = self.parts
  parts.window:reset(self.connection and self.connection.hung_up)
  parts.readings:rewind()
  parts.news:rewind()
  parts.presence:rewind()
  if self.bookmark.has_session and not connection.resumed then
    log.warn "MQTT: the broker has lost the bridge's session, and any commands that waited in it"
    parts.news:notify({ type = "session_lost" }, { "type" })
  end
  self.connection = connection
  self.bookmark:note_session()
end

---Waits for as long as one connection lasts.
---@private
---@param opened? m2m.mqtt.Connection
---@param problem? string why there is none
---@return string complaint
function Bridge:serve(opened, problem)
  local connection <close> = opened
  if not connection then return ("cannot connect to %s: %s"):format(self.broker, problem) end
  self:resume(connection)
  local session = Session.new(connection, self.parts, function()
    self.complaint, self.is_online, self.connections = nil, true, self.connections + 1
    log.info("MQTT: connected to %s", self.broker)
  end)
  return ("lost %s: %s"):format(self.broker, session:run())
end

---@private
function Bridge:start()
  local backoff = Backoff.new(FIRST_DELAY, MAX_DELAY)
  local function connect() return task.try("the MQTT bridge", self.connect, self) end
  self.reconnector = Reconnector.start(backoff, connect, function(connection, problem)
    local cursor = self.bookmark.cursor
    local complaint = task.try("the MQTT bridge", self.serve, self, connection, problem)
    if complaint and complaint ~= self.complaint then log.warn("MQTT: %s", complaint) end
    self.complaint, self.is_online = complaint, false
    if self.bookmark.cursor > cursor then backoff:reset() end
  end)
end

---@return m2m.mqtt.Status
function Bridge:status()
  return { is_online = self.is_online, connections = self.connections, cursor = self.bookmark.cursor }
end

function Bridge:close()
  if not resources.remove(self) then return end
  self.fleet:set_bridge(nil)
  self.subscription:close()
  self.reconnector:close()
  self.bookmark:close()
end

Bridge.__close = Bridge.close

---Succeeds while the broker is down, and keeps trying.
---@param fleet m2m.Fleet
---@param settings m2m.mqtt.Settings
---@return m2m.mqtt.Bridge?
---@return string? message
function Bridge.open(fleet, settings)
  local trust, bookmark, problem
  if settings.where.scheme == "mqtts" then
    trust, problem = native.trust(settings.where.host, settings.ca)
    if not trust then return nil, ("cannot use %s: %s"):format(settings.ca or "TLS", problem) end
  end
  bookmark, problem = Bookmark.open(fleet, "mqtt " .. settings.id)
  if not bookmark then return nil, "cannot start the MQTT bridge: " .. problem end
  local self = setmetatable({
    settings = settings, broker = address.format(settings.where), trust = trust, bookmark = bookmark,
    parts = assemble(fleet, settings.prefix, bookmark), fleet = fleet, connections = 0,
  }, Bridge)
  fleet:set_bridge(self)
  self.subscription = fleet:subscribe(function(event) self:hear(event) end)
  self:start()
  return resources.add(self)
end

return Bridge
