-- The transport of tcp://.

local Stream = require "m2m.net.stream"
local address = require "m2m.net.address"
local clock = require "m2m.loop.clock"
local failure = require "m2m.net.failure"
local interrupt = require "m2m.loop.interrupt"
local resolve = require "m2m.net.resolve"
local resources = require "m2m.loop.resources"
local uv = require "luv"

local tcp = { carries_datagrams = false }

-- Finds peers that vanished, and is rare enough for a link where bytes cost money.
local KEEPALIVE = 2 * 3600

---@return m2m.Stream stream not yet connected
---@return uv.uv_tcp_t handle
local function new_stream()
  interrupt.survive_sigpipe()
  local handle = assert(uv.new_tcp())
  handle:nodelay(true)
  return Stream.new(handle, "tcp"), handle
end

---When nothing listens on a loopback port, the system can pick that very port for our own end.
---@param handle uv.uv_tcp_t
---@return boolean
local function has_reached_itself(handle)
  local own, other = handle:getsockname(), handle:getpeername()
  return own ~= nil and other ~= nil and own.port == other.port and own.ip == other.ip
end

---@param ip string
---@param port integer
---@param timeout number
---@return m2m.Stream?
---@return string? cause
local function dial(ip, port, timeout)
  local stream, handle = new_stream()
  local cause = stream:connect(timeout, function(done) return handle:connect(ip, port, done) end)
  if cause then return nil, cause end
  if not has_reached_itself(handle) then return stream end
  stream:close()
  return nil, "ECONNREFUSED"
end

---Tries each of the host's addresses, within one deadline.
---@param where m2m.Address
---@param timeout number
---@return m2m.Stream?
---@return string? message
---@return string? code
function tcp.connect(where, timeout)
  local deadline = clock.now() + timeout
  local ips, cause = resolve.addresses(where.host, timeout)
  for i, ip in ipairs(ips or {}) do
    local stream
    stream, cause = dial(ip, where.port, (deadline - clock.now()) / (#ips - i + 1))
    if stream then return stream end
  end
  return failure.to("connect to", where, cause)
end

---@param listening uv.uv_tcp_t
---@return m2m.Stream?
local function accept(listening)
  local stream, handle = new_stream()
  if not listening:accept(handle) then return stream:abort() end
  handle:keepalive(true, KEEPALIVE)
  return stream
end

---@param where m2m.Address
---@param on_connection m2m.OnConnection
---@return m2m.Listener?
---@return string? message
---@return string? code
function tcp.listen(where, on_connection)
  local ips, cause = resolve.addresses(where.host)
  if not ips then return failure.to("listen on", where, cause) end
  local handle = resources.handle(assert(uv.new_tcp()))
  local listener = require("m2m.net.listener").new(handle, accept, on_connection)
  cause = select(2, handle:bind(ips[1], where.port)) or listener:start()
  if cause then
    listener:close()
    return failure.to("listen on", where, cause)
  end
  local own = assert(handle:getsockname())
  listener.address = address.format { scheme = where.scheme, host = own.ip, port = own.port }
  return listener
end

return tcp
