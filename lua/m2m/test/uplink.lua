-- The recording driver: an uplink's server, inside this Lua state. It keeps what it is sent, and can give
-- commands, refuse records and go away. It acts only in jobs of the loop.

local jobs = require "m2m.loop.jobs"
local records = require "m2m.uplink.records"

---@class m2m.RecordingServer
---@field driver m2m.UplinkDriver its `open` can also stand in for any other driver's
---@field messages m2m.Message[] in the order of their arrival
---@field responses table<integer, m2m.Response> by ticket
---@field refuses? fun(message: m2m.Message): boolean?
---@field caller? m2m.Caller of its commands, whatever the uplink's credentials
---@field answers_tickets? boolean a Message that has one gets a Response
---@field is_away? boolean
---@field package sessions table<m2m.RecordingSession, true>
---@field package waiting m2m.IncomingMessage[] for the next session that is connected
---@field private last_ticket integer
local Server = {}
Server.__index = Server

---@class m2m.RecordingSession: m2m.UplinkSession
---@field package server m2m.RecordingServer
---@field package source m2m.UplinkSource
---@field package caller m2m.Caller
---@field private has_reached? boolean
local Session = {}
Session.__index = Session

---@param batch m2m.UplinkBatch
---@return boolean is_stored
function Server:store(batch)
  for _, bytes in ipairs(batch.records) do
    local message = records.decode_message(bytes)
    if message and self.refuses and self.refuses(message) then return false end
  end
  for _, bytes in ipairs(batch.records) do
    local response = records.decode_response(bytes)
    if response then self.responses[response.ticket] = response end
    self.messages[#self.messages + 1] = records.decode_message(bytes)
  end
  return true
end

---@private
---@param first integer of the server's Messages
function Session:answer_tickets(first)
  local messages, responses = self.server.messages, {}
  for i = first, #messages do
    local ticket = messages[i].ticket
    if ticket ~= 0 then responses[#responses + 1] = { ticket = ticket, status = 0 } end
  end
  if responses[1] then self.source:receive({ messages = {}, responses = responses }, self.caller) end
end

---@private
function Session:exchange()
  local server, source = self.server, self.source
  if server.is_away or not server.sessions[self] then return end
  self.has_reached = true
  local waiting = server.waiting
  server.waiting = {}
  if not source:receive({ messages = waiting, responses = {} }, self.caller) then server.waiting = waiting end
  while server.sessions[self] and source:has_due() do
    local batch = source:next_batch()
    if not batch then return end
    local first = #server.messages + 1
    if server:store(batch) then
      source:accept()
      if server.answers_tickets then self:answer_tickets(first) end
    elseif not source:refuse "the server refused it" then
      return
    end
  end
end

function Session:on_due()
  jobs.defer(Session.exchange, self)
end

Session.connect_now = Session.on_due

---@return m2m.SessionStatus
function Session:status()
  local has_reached, is_away = self.has_reached == true, self.server.is_away
  return {
    has_reached = has_reached, is_connected = has_reached and not is_away,
    problem = is_away and "the server is away" or nil,
  }
end

function Session:close()
  self.server.sessions[self] = nil
end

---@return m2m.RecordingServer
function Server.new()
  local self = setmetatable({
    messages = {}, responses = {}, sessions = {}, waiting = {}, last_ticket = 0,
  }, Server)
  self.driver = {
    name = "test", options = {}, configure = function() return {} end,
    open = function(settings, source)
      local caller = self.caller
        or { protocol = "test", peer = "test", authenticated = settings.is_authenticated == true }
      local session = setmetatable({ server = self, source = source, caller = caller }, Session)
      self.sessions[session] = true
      session:connect_now()
      return session
    end,
  }
  return self
end

---@param is_away boolean
function Server:set_away(is_away)
  self.is_away = is_away
  for session in pairs(self.sessions) do session:connect_now() end
end

---Queues a write or a command.
---@param path string
---@param body table
---@param ticket? integer of an earlier one, to send that again
---@return integer ticket
function Server:send(path, body, ticket)
  self.last_ticket = self.last_ticket + 1
  ticket = ticket or self.last_ticket
  local flat = records.flatten(body, nil, {}, { key_bytes = math.maxinteger })
  table.insert(self.waiting, { path = path, ticket = ticket, body = flat, nested = body })
  for session in pairs(self.sessions) do session:connect_now() end
  return ticket
end

return Server
