-- net.datagram: a socket on which a script sends to any peer, and waits for what comes.

local Condition = require "m2m.loop.condition"
local Queue = require "m2m.base.queue"
local address = require "m2m.net.address"
local check = require "m2m.base.check"
local failure = require "m2m.net.failure"
local handover = require "m2m.loop.handover"
local log = require "m2m.base.log"
local resources = require "m2m.loop.resources"
local serve = require "m2m.net.serve"
local transports = require "m2m.net.transport"

---@class m2m.DatagramSocket: m2m.Resource
---@field address string our own end
---@field package loan m2m.Loan
---@field package inbox m2m.Queue of datagrams, each with its `bytes` and its `peer`
---@field package inbox_size integer bytes
---@field private rules m2m.AddressRules of its peers
---@field private transport m2m.DatagramTransport
---@field private changed m2m.Condition
---@field private senders table<string, m2m.Peer> by address. A peer knows which of our addresses it asked.
---@field private sender_count integer
local Socket = { __name = "m2m.net.socket" }
Socket.__index = Socket

local MAX_WAITING, MAX_WAITING_BYTES = 1024, 1 << 20
local MAX_SENDERS = 1024
local MAX_SIZE = 65507
local TIME_TO_RESOLVE = 10

---@param where m2m.Address
---@param may_broadcast? boolean
---@return m2m.DatagramSocket?
---@return string? message
---@return string? code
function Socket.open(where, may_broadcast)
  local transport = transports.get(where.scheme) --[[@as m2m.DatagramTransport]]
  local self = setmetatable({
    transport = transport, rules = { schemes = { where.scheme }, port = 5000, needs_port = true },
    inbox = Queue.new(), inbox_size = 0, changed = Condition.new(), senders = {}, sender_count = 0,
  }, Socket)
  local function on_datagram(bytes, peer) self:keep(bytes, peer) end
  local use = may_broadcast and "broadcast" or "serve"
  local loan, message, code = handover.take {
    key = serve.key_of(where), terms = ("datagrams %s %s"):format(use, address.format(where)),
    fields = { on_datagram = on_datagram },
    open = function()
      local socket, problem, kind = transport.bind(where, use, on_datagram)
      if socket then socket:hold_loop() end
      return socket, problem, kind
    end,
  }
  if not loan then return nil, message, code end
  self.loan, self.address = loan, loan:thing().address
  return resources.add(self)
end

---@package
---@param bytes string
---@param peer m2m.Peer
function Socket:keep(bytes, peer)
  if self.inbox:size() >= MAX_WAITING or self.inbox_size + #bytes > MAX_WAITING_BYTES then
    log.limited("%s: dropped a datagram: too many wait to be received", self.address)
    return
  end
  self.inbox:push { bytes = bytes, peer = peer }
  self.inbox_size = self.inbox_size + #bytes
  self.changed:notify()
end

---@param socket m2m.DatagramSocket
---@return {bytes: string, peer: m2m.Peer}? datagram
---@return string? reason
---@return string? code
local function try_receive(socket)
  if not resources.is_open(socket) then return nil, "the socket is closed", "closed" end
  return socket.inbox:pop()
end

---@param timeout? number
---@return string? bytes
---@return string sender its address, or else a message
---@return string? code
function Socket:receive(timeout)
  local deadline = Condition.deadline("socket:receive", timeout)
  local datagram, reason, code = self.changed:wait(deadline, try_receive, self)
  if not datagram then return nil, ("cannot receive on %s: %s"):format(self.address, reason), code end
  self.inbox_size = self.inbox_size - #datagram.bytes
  local sender = self.loan:thing().name_of(datagram.peer)
  if not self.senders[sender] then
    if self.sender_count == MAX_SENDERS then self.senders, self.sender_count = {}, 0 end
    self.sender_count = self.sender_count + 1
  end
  self.senders[sender] = datagram.peer
  return datagram.bytes, sender
end

---Waits only if the host is a name.
---@param bytes string
---@param to string
---@param timeout? number
---@return true?
---@return string? message
---@return string? code
function Socket:send(bytes, to, timeout)
  check.argument("socket:send", "bytes", bytes, check.string)
  Condition.deadline("socket:send", timeout)
  local peer = self.senders[to]
  if not peer then
    local where = address.check("socket:send", "to", to, self.rules)
    local found, cause = self.transport.resolve(where, timeout or TIME_TO_RESOLVE)
    if not found then return failure.to("send to", where, cause) end
    peer = found
  end
  local problem, code
  if not resources.is_open(self) or self.loan:is_displaced() then
    problem, code = "the socket is closed", "closed"
  elseif #bytes > MAX_SIZE then
    problem, code = ("a datagram is at most %d bytes"):format(MAX_SIZE), "too_large"
  else
    problem, code = self.loan:thing():send_now(bytes, peer), "network"
  end
  if problem then return nil, ("cannot send to %s: %s"):format(to, problem), code end
  return true
end

function Socket:close()
  if not resources.remove(self) then return end
  self.loan:close()
  self.inbox = Queue.new()
  self.changed:notify()
end

Socket.__close = Socket.close
check.methods(Socket, "socket", "send receive close")

return Socket
