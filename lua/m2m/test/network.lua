-- The memory transport: a network inside this Lua state, with no socket. It stands in for every scheme,
-- and `memory://` is one more, of streams. Every host is the same machine, so only a port or a path tells
-- addresses apart. What is sent arrives in a later job of the loop, in order, and nothing is lost.

local Conversation = require "m2m.net.conversation"
local Queue = require "m2m.base.queue"
local address = require "m2m.net.address"
local failure = require "m2m.net.failure"
local jobs = require "m2m.loop.jobs"
local task = require "m2m.loop.task"
local transports = require "m2m.net.transport"

---@class m2m.MemoryNetwork
---@field transports table<string, m2m.Transport> by scheme, for an owner
---@field package bound table<string, any> listeners and sockets, by `key_of`
---@field private is_isolated? boolean
---@field private last_port integer
local Network = {}
Network.__index = Network

---One end of a stream.
---@class m2m.MemoryStream: m2m.StreamConnection
---@field package on_close? fun()
---@field other m2m.MemoryStream
---@field private name string of its peer
---@field private incoming m2m.Queue of bytes, and then `END`
---@field private unread integer bytes
---@field private receiver? m2m.Receiver
---@field private paused? boolean
---@field closed? boolean
local Stream = {}
Stream.__index = Stream

---@class m2m.MemorySocket: m2m.Socket
---@field package network m2m.MemoryNetwork
---@field package key string
---@field package closed? boolean
local Socket = {}
Socket.__index = Socket

local FIRST_FREE_PORT = 49152
local END = {}

---@param name string
---@return m2m.MemoryStream
local function new_stream(name)
  return setmetatable({ name = name, incoming = Queue.new(), unread = 0 }, Stream)
end

---@param first string the name of the first stream's peer
---@param second string
---@return m2m.MemoryStream
---@return m2m.MemoryStream other end
function Network.pair(first, second)
  local near, far = new_stream(first), new_stream(second)
  near.other, far.other = far, near
  return near, far
end

---@private
function Stream:read()
  while self.receiver and not self.paused and self.incoming:size() > 0 do
    local bytes = self.incoming:pop()
    if bytes == END then return self.receiver:on_end() end
    self.unread = self.unread - #bytes
    self.receiver:on_data(bytes)
  end
  local on_room = self.other.on_room
  if on_room and not self.other:is_choked() then
    self.other.on_room = nil
    on_room()
  end
end

---@param receiver m2m.Receiver
function Stream:start(receiver)
  self.receiver = receiver
  jobs.defer(Stream.read, self)
end

---@param paused boolean
function Stream:set_paused(paused)
  self.paused = paused
  if not paused and self.incoming:size() > 0 then jobs.defer(Stream.read, self) end
end

---@param bytes string
function Stream:write(bytes)
  local other = self.other
  if self.closed or other.closed or bytes == "" then return end
  other.incoming:push(bytes)
  other.unread = other.unread + #bytes
  jobs.defer(Stream.read, other)
end

---@return integer bytes that the peer has not read
function Stream:backlog()
  return self.other.unread
end

---@return boolean
function Stream:is_choked()
  return self:backlog() > (self.max_backlog or math.huge)
end

---@return string
function Stream:peer()
  return self.name
end

function Stream:let_loop_end() end

function Stream:close()
  if self.closed then return end
  self.closed, self.receiver, self.incoming, self.unread = true, nil, Queue.new(), 0
  if self.on_close then self.on_close() end
  self.other.incoming:push(END)
  jobs.defer(Stream.read, self.other)
end

Stream.abort = Stream.close

---@param where m2m.Address
---@return string
local function key_of(where)
  return ("%s %s"):format(where.scheme, where.path or where.port)
end

---@param where m2m.Address
---@return m2m.Address where with a free port, if it had 0
function Network:assign_port(where)
  if where.port ~= 0 or self.is_isolated then return where end
  self.last_port = self.last_port + 1
  return { scheme = where.scheme, host = where.host, port = self.last_port }
end

---@param where m2m.Address
---@param endpoint table gets its `address` and its `key`
---@return any endpoint
---@return string? message
---@return string? code
function Network:bind(where, endpoint)
  where = self:assign_port(where)
  endpoint.address, endpoint.key = address.format(where), key_of(where)
  if self.bound[endpoint.key] then return failure.to("listen on", where, "EADDRINUSE") end
  if not self.is_isolated then self.bound[endpoint.key] = endpoint end
  return endpoint
end

---@param endpoint {key: string}
function Network:unbind(endpoint)
  if self.bound[endpoint.key] == endpoint then self.bound[endpoint.key] = nil end
end

---@param listener table
---@param stream m2m.MemoryStream
local function accept(listener, stream)
  if listener.count >= (listener.max_connections or math.huge) then
    stream:close()
    return
  end
  listener.count = listener.count + 1
  function stream.on_close() listener.count = listener.count - 1 end
  listener.on_connection(stream)
end

---A serial line opens even if nothing is at its other end, and so does any address of an isolated
---network, which drops what is written.
---@param where m2m.Address
---@return m2m.MemoryStream?
---@return string? message
---@return string? code
function Network:connect(where)
  local listener = self.bound[key_of(where)]
  if not (listener or where.line or self.is_isolated) then
    return failure.to("connect to", where, "ECONNREFUSED")
  end
  local own = self:assign_port { scheme = where.scheme, host = "127.0.0.1", port = 0 }
  local near, far = Network.pair(address.format(where), address.format(own))
  far.closed = self.is_isolated
  if listener then jobs.defer(function() accept(listener, far) end, true) end
  return near
end

---@return m2m.Transport
function Network:stream_transport()
  return {
    carries_datagrams = false,
    connect = function(where) return self:connect(where) end,
    listen = function(where, on_connection)
      local function close(listener) self:unbind(listener) end
      return self:bind(where, { on_connection = on_connection, count = 0, close = close })
    end,
  }
end

---Peers are kept by others, in tables that all networks share, so each says which network it is in.
---@param key string
---@return m2m.Peer
function Network:peer_at(key)
  return ("%p %s"):format(self, key)
end

---@param peer m2m.Peer
---@return string address
function Socket.name_of(peer)
  return ("%s://127.0.0.1:%s"):format(peer:match " (%a+) (%d+)$")
end

---@param bytes string
---@param peer m2m.Peer
function Socket:send(bytes, peer)
  local receiver = not self.closed and self.network.bound[peer:match " (.*)"]
  if not receiver then return end
  jobs.defer(function(sender)
    if receiver.closed then return end
    if receiver.on_batch then receiver.on_batch() end
    if not receiver.in_tasks then return receiver.on_datagram(bytes, sender, receiver) end
    task.start("a request", receiver.on_datagram, bytes, sender, receiver)
  end, self.network:peer_at(self.key))
end

Socket.send_now = Socket.send

function Socket:hold_loop() end

function Socket:close()
  self.closed = true
  self.network:unbind(self)
end

Socket.__close = Socket.close

---@param scheme string
---@return m2m.DatagramTransport
function Network:datagram_transport(scheme)
  local transport = { carries_datagrams = true }
  function transport.bind(where, _, on_datagram)
    return self:bind(where, setmetatable({ network = self, on_datagram = on_datagram }, Socket))
  end
  function transport.resolve(where) return self:peer_at(key_of(where)) end
  function transport.any_for() return { scheme = scheme, host = "127.0.0.1", port = 0 } end
  function transport.connect(where, timeout) return Conversation.connect(transport, where, timeout) end
  function transport.listen(where, fn) return Conversation.listen(transport, where, fn) end
  return transport
end

---@param is_isolated? boolean nothing reaches anything, so every address is free, and stays as it is
---written. Only real schemes are known.
---@return m2m.MemoryNetwork
function Network.new(is_isolated)
  local self = setmetatable({ bound = {}, last_port = FIRST_FREE_PORT, is_isolated = is_isolated }, Network)
  local streams = self:stream_transport()
  self.transports = setmetatable({ memory = not is_isolated and streams or nil }, {
    __index = function(known, scheme)
      local real = transports.find_real(scheme)
      known[scheme] = real and (real.carries_datagrams and self:datagram_transport(scheme) or streams)
      return rawget(known, scheme)
    end,
  })
  return self
end

return Network
