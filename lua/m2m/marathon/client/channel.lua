-- The way to one recipient, which all clients of that recipient share, so that it never has two
-- requests in flight. Recipients on UDP also share sockets, so that descriptors set no limit.

local Lock = require "m2m.loop.lock"
local address = require "m2m.net.address"
local failure = require "m2m.net.failure"
local loans = require "m2m.loop.handover"
local random = require "m2m.loop.random"
local serve = require "m2m.net.serve"
local transports = require "m2m.net.transport"

---@class m2m.MarathonRoute
---@field send fun(self: m2m.MarathonRoute, bytes: string): string? gives why they could not leave
---@field close fun(self: m2m.MarathonRoute)
---@field discard? fun(self: m2m.MarathonRoute) drops what has not left yet
---@field expects_no_crc? boolean

---@class m2m.MarathonChannel
---@field route m2m.MarathonRoute
---@field lock m2m.Lock
---@field listener? fun(bytes: string) set by whoever holds the lock
---@field private tns integer
---@field private users integer
---@field private key? string
---@field private loan? m2m.Loan of its serial line
local Channel = {}
Channel.__index = Channel

-- Few enough that all their answers at once fit a socket's default buffer.
local RECIPIENTS_PER_SOCKET = 64

---@type table<string, m2m.MarathonChannel>
local channels = {}

---@type table<{socket: m2m.Socket, transport: m2m.Transport, host: string, count: integer}, true>
local shared_sockets = {}

-- A device takes a write with the bytes of a recent one for a repeat. So writes are numbered apart
-- from reads, and across all channels, which come and go behind one port. Each first number is
-- random, for the sake of a client that restarts.
local writes = { tns = random.below(0x10000) }

---@return m2m.MarathonChannel channel with no route yet
function Channel.new()
  return setmetatable({ lock = Lock.new(), tns = random.below(0x10000), users = 1 }, Channel)
end

---@param is_write boolean
---@return integer
function Channel:next_tns(is_write)
  local counter = is_write and writes or self
  counter.tns = (counter.tns + 1) % 0x10000
  return counter.tns
end

---@param bytes string
function Channel:deliver(bytes)
  if self.listener then self.listener(bytes) end
end

---@param bytes string
---@param peer m2m.Peer
local function on_datagram(bytes, peer)
  if channels[peer] then channels[peer]:deliver(bytes) end
end

---@param transport m2m.DatagramTransport
---@param peer m2m.Peer
---@return m2m.MarathonRoute?
---@return string? message
---@return string? code
local function open_datagram_route(transport, peer)
  local own, shared = transport.any_for(peer), nil
  for candidate in pairs(shared_sockets) do
    local is_alike = candidate.transport == transport and candidate.host == own.host
    if is_alike and candidate.count < RECIPIENTS_PER_SOCKET then shared = candidate end
  end
  if not shared then
    local socket, message, code = transport.bind(own, "ask", on_datagram)
    if not socket then return nil, message, code end
    shared = { socket = socket, transport = transport, host = own.host, count = 0 }
  end
  shared_sockets[shared], shared.count = true, shared.count + 1
  return {
    send = function(_, bytes) return shared.socket:send_now(bytes, peer) end,
    close = function()
      shared.count = shared.count - 1
      if shared.count > 0 then return end
      shared_sockets[shared] = nil
      shared.socket:close()
    end,
  }
end

---@private
---@param where m2m.Address
---@param encrypted boolean
---@return m2m.MarathonLine?
---@return string? message
---@return string? code
function Channel:open_line(where, encrypted)
  local line, message, code = require("m2m.marathon.wire.serial").open(where, {
    encrypted = encrypted, on_frame = function(bytes) self:deliver(bytes) end,
  })
  self.route = line or self.route
  return line, message, code
end

---May wait, for a name to resolve. Pair it with `release`.
---@param where m2m.Address
---@param encrypted boolean
---@return m2m.MarathonChannel?
---@return string? message
---@return string? code
function Channel.open(where, encrypted)
  local transport = transports.get(where.scheme)
  local key, cause = address.format(where) .. (encrypted and "+" or ""), nil
  if not where.line then key, cause = transport.resolve(where) end
  if not key then return failure.to("reach", where, cause) end
  local self = channels[key]
  if self then
    self.users = self.users + 1
    return self
  end
  self = Channel.new()
  local message, code
  if where.line then
    self.loan, message, code = loans.take {
      key = serve.key_of(where), terms = key, open = function() return self:open_line(where, encrypted) end,
    }
  else
    self.route, message, code = open_datagram_route(transport, key)
  end
  if not self.route then return nil, message, code end
  channels[key], self.key = self, key
  return self
end

function Channel:release()
  self.users = self.users - 1
  if self.users > 0 then return end
  if self.key then channels[self.key] = nil end
  if self.loan then self.loan:close() else self.route:close() end
end

return Channel
