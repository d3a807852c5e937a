-- A UDP socket that is read, and answered, in batches. It knows its user only as `on_datagram`
-- and `fast_path`, which can be replaced.

local address = require "m2m.net.address"
local failure = require "m2m.net.failure"
local jobs = require "m2m.loop.jobs"
local posix = require "m2m.sys.posix"
local resolve = require "m2m.net.resolve"
local resources = require "m2m.loop.resources"
local uv = require "luv"

---Opaque, and fit to be a key.
---@alias m2m.Peer string

---@class m2m.DatagramSocket
---@field address string our own end
---@field on_datagram fun(bytes: string, peer: m2m.Peer) must not wait
---@field on_batch? fun() before each batch is read
---@field fast_path? userdata answers what it can in C; the rest goes to `on_datagram`
---@field last_problem? string the latest thing that the system reported, in words
---@field private descriptor? userdata nil once closed
---@field private poll userdata
---@field private outgoing (string|false)[] bytes and peers in turn
---@field private outgoing_size integer
local Socket = {}
Socket.__index = Socket

local received = {}

---@param peer m2m.Peer
---@return string address
function Socket.name_of(peer)
  local host, port = posix.peer_name(peer)
  return address.format { scheme = "udp", host = host, port = port }
end

---@private
function Socket:flush()
  local outgoing, size = self.outgoing, self.outgoing_size
  if size == 0 then return end
  local sent, errno = posix.udp_send(self.descriptor, outgoing, size)
  if not sent then self.last_problem = failure.explain(errno) end
  self.outgoing_size = 0
  for i = 1, size do outgoing[i] = false end
end

---It leaves before the loop next sleeps, with any others. One that cannot is lost, as UDP allows.
---@param bytes string
---@param peer? m2m.Peer none for a connected socket
function Socket:send(bytes, peer)
  if not self.descriptor then return end
  local outgoing, size = self.outgoing, self.outgoing_size
  if size == 0 then jobs.defer(Socket.flush, self) end
  outgoing[size + 1], outgoing[size + 2] = bytes, peer or false
  self.outgoing_size = size + 2
end

---@private
function Socket:read()
  if self.on_batch then self.on_batch() end
  local size, errno = posix.udp_receive(self.descriptor, received, self.fast_path)
  if not size then self.last_problem = failure.explain(errno) end
  for i = 1, size or 0, 2 do
    local bytes, peer = received[i], received[i + 1]
    received[i] = false
    if self.descriptor then self.on_datagram(bytes, peer) end
  end
end

---@param where m2m.Address
---@param mode "bind"|"connect"
---@param on_datagram fun(bytes: string, peer: m2m.Peer)
---@return m2m.DatagramSocket?
---@return string? message
---@return string? code
local function open(where, mode, on_datagram)
  local hosts, cause = resolve.addresses(where.host)
  local descriptor
  if hosts then descriptor, cause = posix.udp_open(posix.peer(hosts[1], where.port), mode) end
  if not descriptor then return failure.to(mode == "bind" and "listen on" or "reach", where, cause) end
  local self = setmetatable({
    descriptor = descriptor, on_datagram = on_datagram, outgoing = {}, outgoing_size = 0,
    address = Socket.name_of(posix.udp_name(descriptor)),
    poll = resources.handle(uv.new_poll(descriptor:fileno())),
  }, Socket)
  -- Unless it also polls for priority data, libuv gives up on a socket at its first ICMP error.
  self.poll:start("rp", function() jobs.protect(self.read, self) end)
  if mode == "connect" then self.poll:unref() end
  return self
end

---@param where m2m.Address
---@param on_datagram fun(bytes: string, peer: m2m.Peer)
---@return m2m.DatagramSocket?
---@return string? message
---@return string? code
function Socket.listen(where, on_datagram)
  return open(where, "bind", on_datagram)
end

---The socket hears only that peer, and does not by itself keep the loop running.
---@param where m2m.Address
---@param on_datagram fun(bytes: string)
---@return m2m.DatagramSocket?
---@return string? message
---@return string? code
function Socket.connect(where, on_datagram)
  return open(where, "connect", on_datagram)
end

function Socket:close()
  if not self.descriptor then return end
  self:flush()
  resources.close_handle(self.poll)
  self.descriptor:close()
  self.descriptor = nil
end

return Socket
