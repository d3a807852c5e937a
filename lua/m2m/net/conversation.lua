-- The datagrams to and from one peer, as a connection. Each `on_data` is one datagram, and so is each
-- `write`. This gives every transport of datagrams its `connect` and `listen`.

local failure = require "m2m.net.failure"

---@class m2m.Conversation: m2m.Connection
---@field private socket m2m.Socket
---@field private remote m2m.Peer
---@field private on_close? fun() nil once it is closed
---@field private receiver? m2m.Receiver
---@field private paused? boolean
local Conversation = { is_datagram = true }
Conversation.__index = Conversation

---@param socket m2m.Socket
---@param remote m2m.Peer
---@param on_close fun()
---@return m2m.Conversation
local function new(socket, remote, on_close)
  return setmetatable({ socket = socket, remote = remote, on_close = on_close }, Conversation)
end

---@param receiver m2m.Receiver
function Conversation:start(receiver)
  self.receiver = receiver
end

---@param paused boolean what comes meanwhile is dropped, and its sender will repeat it
function Conversation:set_paused(paused)
  self.paused = paused
end

---@package
---@param bytes string
function Conversation:deliver(bytes)
  if self.receiver and not self.paused then self.receiver:on_data(bytes) end
end

---@param bytes string
function Conversation:write(bytes)
  if self.on_close then self.socket:send(bytes, self.remote) end
end

---@return string address
function Conversation:peer()
  return self.socket.name_of(self.remote)
end

function Conversation:close()
  local on_close = self.on_close
  self.on_close, self.receiver = nil, nil
  if on_close then on_close() end
end

---Each has a socket of its own, so a late datagram of an earlier one cannot reach it.
---@param transport m2m.DatagramTransport
---@param where m2m.Address
---@param timeout number
---@return m2m.Conversation?
---@return string? message
---@return string? code
function Conversation.connect(transport, where, timeout)
  local remote, cause = transport.resolve(where, timeout)
  if not remote then return failure.to("reach", where, cause) end
  local self
  local socket, message, code = transport.bind(transport.any_for(remote), "ask", function(bytes, peer)
    if peer == remote then self:deliver(bytes) end
  end)
  if not socket then return nil, message, code end
  socket:hold_loop()
  self = new(socket, remote, function() socket:close() end)
  return self
end

---No peer says that it has left, so the caller must bound how many conversations it keeps open.
---@param transport m2m.DatagramTransport
---@param where m2m.Address
---@param on_connection m2m.OnConnection
---@return m2m.Listener?
---@return string? message
---@return string? code
function Conversation.listen(transport, where, on_connection)
  local listener = { on_connection = on_connection }
  -- Each `on_connection` has its own, so that a reload takes every peer to the new script at once.
  ---@type table<m2m.OnConnection, table<m2m.Peer, m2m.Conversation>>
  local open = setmetatable({}, { __mode = "k" })
  local socket, message, code = transport.bind(where, "serve", function(bytes, peer, socket)
    local accept = listener.on_connection
    open[accept] = open[accept] or {}
    local by_peer = open[accept]
    local conversation = by_peer[peer]
    if not conversation then
      conversation = new(socket, peer, function() by_peer[peer] = nil end)
      by_peer[peer] = conversation
      accept(conversation)
    end
    conversation:deliver(bytes)
  end)
  if not socket then return nil, message, code end
  listener.address = socket.address
  function listener.close() socket:close() end
  return listener
end

return Conversation
