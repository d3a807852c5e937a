-- The datagrams to and from one UDP peer, behind the methods of a stream. Each `on_data` is one
-- datagram, and so is each `write`.

local Socket = require "m2m.net.datagram"
local failure = require "m2m.net.failure"
local serve = require "m2m.net.serve"

---@class m2m.Conversation
---@field is_datagram true
---@field private socket? m2m.DatagramSocket nil once closed
---@field private remote m2m.Peer
---@field private on_close fun()
---@field private receiver? m2m.Receiver
---@field private paused? boolean
local Conversation = { is_datagram = true }
Conversation.__index = Conversation

---@param receiver m2m.Receiver
function Conversation:start(receiver)
  self.receiver = receiver
end

---@param paused boolean what comes meanwhile is dropped, and its sender will repeat it
function Conversation:set_paused(paused)
  self.paused = paused
end

---@param bytes string
function Conversation:deliver(bytes)
  if self.receiver and not self.paused then self.receiver:on_data(bytes) end
end

---@param bytes string
function Conversation:write(bytes)
  if self.socket then self.socket:send(bytes, self.remote) end
end

---@return string address of the other end
function Conversation:peer()
  return Socket.name_of(self.remote)
end

function Conversation:close()
  if not self.socket then return end
  self.socket, self.receiver = nil, nil
  self.on_close()
end

---May wait. Each has a socket of its own, so a late datagram of an earlier one cannot reach it.
---@param where m2m.Address
---@param timeout number
---@return m2m.Conversation?
---@return string? message
---@return string? code
function Conversation.dial(where, timeout)
  local remote, cause = Socket.resolve(where, timeout)
  if not remote then return failure.to("reach", where, cause) end
  local self = setmetatable({ remote = remote }, Conversation)
  local socket, message, code = Socket.open(Socket.any_for(remote), "ask", function(bytes, peer)
    if peer == remote then self:deliver(bytes) end
  end)
  if not socket then return nil, message, code end
  self.socket = socket
  socket:hold_loop()
  function self.on_close() socket:close() end
  return self
end

---As a listener for streams. UDP has no close, so the caller must bound how many it leaves open.
---@param where m2m.Address
---@param on_conversation fun(conversation: m2m.Conversation)
---@return m2m.Loan?
---@return string? message
---@return string? code
function Conversation.listen(where, on_conversation)
  local by_peer = {}
  return serve.datagrams(where, function(bytes, peer, socket)
    local conversation = by_peer[peer]
    if not conversation then
      local function on_close() by_peer[peer] = nil end
      conversation = setmetatable({ socket = socket, remote = peer, on_close = on_close }, Conversation)
      by_peer[peer] = conversation
      on_conversation(conversation)
    end
    conversation:deliver(bytes)
  end)
end

return Conversation
