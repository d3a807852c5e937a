-- The transport of udp://. Its sockets are read, and answered, in batches.

local address = require "m2m.net.address"
local clock = require "m2m.loop.clock"
local failure = require "m2m.net.failure"
local jobs = require "m2m.loop.jobs"
local posix = require "m2m.sys.posix"
local resolve = require "m2m.net.resolve"
local resources = require "m2m.loop.resources"
local task = require "m2m.loop.task"
local uv = require "luv"

---Opaque, and fit to be a key.
---@alias m2m.Peer string

---@class m2m.UdpSocket: m2m.Socket
---@field fast_path? userdata answers what it can in C; the rest goes to `on_datagram`
---@field private descriptor? userdata nil once closed
---@field private poll userdata
---@field private outgoing (string|false)[] bytes and peers in turn
---@field private outgoing_size integer
local Socket = {}
Socket.__index = Socket

local udp = { carries_datagrams = true }

-- A task takes on no more datagrams after so many seconds, so that each has nearly all its time limit.
local TASK_SHARE = 0.001

local received, latest_batch = {}, nil

---@param peer m2m.Peer
---@return string address
function Socket.name_of(peer)
  local host, port = posix.peer_name(peer)
  return address.format { scheme = "udp", host = host, port = port }
end

local LOOPBACK_FOR = { ["0.0.0.0"] = "127.0.0.1", ["::"] = "::1" }

---May wait. A server's `address` can be reached even if it stands for all of its addresses.
---@param where m2m.Address
---@param timeout? number
---@return m2m.Peer?
---@return string? cause for m2m.net.failure
function udp.resolve(where, timeout)
  local hosts, cause = resolve.addresses(where.host, timeout)
  return hosts and posix.peer(LOOPBACK_FOR[hosts[1]] or hosts[1], where.port), cause
end

---@param peer m2m.Peer
---@return m2m.Address own address for a socket that is to reach the peer
function udp.any_for(peer)
  return { scheme = "udp", host = posix.peer_name(peer):find ":" and "::" or "0.0.0.0", port = 0 }
end

---@private
function Socket:flush()
  local outgoing, size = self.outgoing, self.outgoing_size
  if size == 0 then return end
  posix.udp_send(self.descriptor, outgoing, size)
  self.outgoing_size = 0
  for i = 1, size do outgoing[i] = false end
end

---It leaves before the loop next sleeps, with any others. One that cannot is lost, as UDP allows.
---@param bytes string
---@param peer m2m.Peer
function Socket:send(bytes, peer)
  if not self.descriptor then return end
  local outgoing, size = self.outgoing, self.outgoing_size
  if size == 0 then jobs.defer(Socket.flush, self) end
  outgoing[size + 1], outgoing[size + 2] = bytes, peer
  self.outgoing_size = size + 2
end

---@param bytes string
---@param peer m2m.Peer
---@return string? problem why it could not leave
function Socket:send_now(bytes, peer)
  local sent, errno = posix.udp_send(self.descriptor, { bytes, peer }, 2)
  return not sent and failure.explain(errno) or nil
end

---Starting a task costs as much as a simple request, so one task serves datagrams until it waits.
---@private
---@param batch {position: integer, size: integer}
function Socket:deliver(batch)
  local deadline = clock.now() + TASK_SHARE
  repeat
    local i = batch.position
    local bytes, peer = received[i], received[i + 1]
    received[i], batch.position = false, i + 2
    if self.descriptor then self.on_datagram(bytes, peer, self) end
  until batch ~= latest_batch or batch.position > batch.size or clock.now() > deadline
end

---@private
function Socket:read()
  if self.on_batch then self.on_batch() end
  local batch = { position = 1, size = 0 }
  latest_batch = batch
  batch.size = posix.udp_receive(self.descriptor, received, self.fast_path or nil) or 0
  while batch.position < batch.size do
    local next_one = batch.position + 2 -- even if the task has no memory to begin with
    if self.in_tasks then task.start("a request", self.deliver, self, batch) else self:deliver(batch) end
    batch.position = math.max(batch.position, next_one)
  end
end

---Only a socket that serves keeps the loop running. None is connected: that would tie it to the
---address that this machine has now, and would fail while the network is down.
---@param where m2m.Address our own end
---@param use m2m.SocketUse
---@param on_datagram m2m.OnDatagram
---@return m2m.UdpSocket?
---@return string? message
---@return string? code
function udp.bind(where, use, on_datagram)
  local hosts, cause = resolve.addresses(where.host)
  local descriptor
  if hosts then descriptor, cause = posix.udp_open(posix.peer(hosts[1], where.port), use) end
  if not descriptor then return failure.to("listen on", where, cause) end
  local self = setmetatable({
    descriptor = descriptor, on_datagram = on_datagram, outgoing = {}, outgoing_size = 0,
    address = Socket.name_of(posix.udp_name(descriptor)),
    poll = resources.handle(uv.new_poll(descriptor:fileno())),
  }, Socket)
  local function on_readable(problem)
    -- libuv stops polling a socket that has an error, which a read then clears.
    if problem then jobs.protect(self.poll.start, self.poll, "r", on_readable) end
    jobs.protect(self.read, self)
  end
  self.poll:start("r", on_readable)
  if use ~= "serve" then self.poll:unref() end
  return self
end

---From now on it keeps the loop running, whatever its use.
function Socket:hold_loop()
  self.poll:ref()
end

function Socket:close()
  if not self.descriptor then return end
  self:flush()
  resources.close_handle(self.poll)
  self.descriptor:close()
  self.descriptor = nil
end

Socket.__close = Socket.close

---@param where m2m.Address
---@param timeout number
---@return any ... as any transport's
function udp.connect(where, timeout)
  return require("m2m.net.conversation").connect(udp, where, timeout)
end

---@param where m2m.Address
---@param on_connection m2m.OnConnection
---@return any ... as any transport's
function udp.listen(where, on_connection)
  return require("m2m.net.conversation").listen(udp, where, on_connection)
end

return udp
