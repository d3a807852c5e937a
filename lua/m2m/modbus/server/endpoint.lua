-- One address that a server listens on, with its connections or its serial line. A reload hands it to the
-- next script whole, so a master notices nothing.

local Backoff = require "m2m.loop.backoff"
local Link = require "m2m.net.link"
local log = require "m2m.base.log"
local transports = require "m2m.net.transport"

---@class m2m.ModbusEndpoint: m2m.LinkHandler
---@field address string
---@field device m2m.ModbusDevice a reload replaces it, as it does the next
---@field max_connections integer
---@field framing m2m.ModbusFraming
---@field sessions table<m2m.ModbusSession, true>
---@field private listener? m2m.Listener
---@field private link? m2m.Link of a serial line
---@field private line? m2m.ModbusSession while that is open
---@field private problem? string why the line was lost
local Endpoint = {}
Endpoint.__index = Endpoint

local FIRST_BACKOFF, MAX_BACKOFF = 0.1, 2
local MAX_BACKLOG = 64 << 10

---@private
---@param stream m2m.Connection
---@param peer string
---@return m2m.ModbusSession
function Endpoint:add_session(stream, peer)
  local Session = require(self.framing.is_rtu and "m2m.modbus.server.rtu" or "m2m.modbus.server.tcp")
  local session = Session.new(self, stream, { protocol = "modbus", peer = peer, authenticated = false })
  self.sessions[session], stream.max_backlog = true, MAX_BACKLOG
  return session
end

---A master that has lost power never closes its connection, so the one that has been silent longest
---makes way for a new one.
---@package
---@param stream m2m.Connection
function Endpoint:accept(stream)
  local count, oldest = 0, nil
  for session in pairs(self.sessions) do
    count = count + 1
    if not oldest or session.heard_at < oldest.heard_at then oldest = session end
  end
  if oldest and count >= self.max_connections then
    log.limited("modbus: %s has %d connections, so it closes the most idle", self.address, count)
    oldest:close()
  end
  stream:start(self:add_session(stream, stream:peer()))
end

function Endpoint:on_connect()
  self.line = self:add_session(self.link.stream --[[@as m2m.Connection]], self.address)
end

---@param bytes string
function Endpoint:on_data(bytes)
  if self.problem then log.info("modbus: %s is back", self.address) end
  self.problem = nil
  self.line:on_data(bytes)
end

---@param message string
function Endpoint:on_down(message)
  if self.line then self.line:close() end
  if not self.problem then log.limited("modbus: %s; will open it again", message) end
  self.line, self.problem = nil, message
end

---May wait.
---@param where m2m.Address
---@param chosen m2m.ModbusFraming
---@return m2m.ModbusEndpoint? endpoint that needs its `device` before the loop next turns
---@return string? message
---@return string? code
function Endpoint.open(where, chosen)
  local self = setmetatable({ framing = chosen, sessions = {} }, Endpoint)
  if where.line then
    self.link = Link.new(where, self, Backoff.new(FIRST_BACKOFF, MAX_BACKOFF), 0)
    self.address = self.link.address
    local is_open, message, code = self.link:open()
    return is_open and self, message, code
  end
  local listener, message, code =
    transports.get(where.scheme).listen(where, function(stream) self:accept(stream) end)
  if not listener then return nil, message, code end
  self.listener, self.address = listener, listener.address
  return self
end

function Endpoint:close()
  (self.link or self.listener):close()
  for session in pairs(self.sessions) do session:close() end
end

return Endpoint
