-- A listening TCP or Unix socket. It knows its user only as `on_connection`, which can be replaced.

local Future = require "m2m.loop.future"
local Stream = require "m2m.net.stream"
local address = require "m2m.net.address"
local failure = require "m2m.net.failure"
local jobs = require "m2m.loop.jobs"
local log = require "m2m.base.log"
local resolve = require "m2m.net.resolve"
local resources = require "m2m.loop.resources"
local uv = require "luv"

---@class m2m.Listener
---@field address string with the port that it got
---@field on_connection fun(stream: m2m.Stream)
---@field max_connections? integer
---@field private handle userdata
---@field private scheme "tcp"|"unix"
---@field private count integer of open connections
---@field private release fun()
local Listener = {}
Listener.__index = Listener

local BACKLOG = 1024
local DEFAULT_MAX_CONNECTIONS = 20000
-- Finds peers that vanished, and is rare enough for a link where bytes cost money.
local KEEPALIVE = 2 * 3600

---@private
---@param cause? string
function Listener:accept(cause)
  if cause then
    return log.limited("%s: cannot accept a connection: %s", self.address, (failure.explain(cause)))
  end
  local stream, handle = Stream.new(self.scheme)
  if not self.handle:accept(handle) then return stream:abort() end
  if self.count >= (self.max_connections or DEFAULT_MAX_CONNECTIONS) then
    log.limited("%s: refused a connection: there are too many", self.address)
    return stream:abort()
  end
  if self.scheme == "tcp" then handle:keepalive(true, KEEPALIVE) end
  self.count, stream.on_close = self.count + 1, self.release
  self.on_connection(stream)
end

---A process that was killed leaves its socket's file behind, with nobody listening on it.
---@param path string
local function remove_if_stale(path)
  local file = uv.fs_lstat(path)
  if not file or file.type ~= "socket" then return end
  local probe, outcome = resources.handle(uv.new_pipe(false)), Future.new()
  probe:connect(path, function(cause)
    resources.close_handle(probe)
    outcome:resolve(cause)
  end)
  if outcome:wait() == "ECONNREFUSED" then uv.fs_unlink(path) end
end

---@param where m2m.Address
---@return userdata? handle
---@return string? cause
local function bind(where)
  local handle, bound, cause
  if where.scheme == "unix" then
    remove_if_stale(where.path)
    -- libuv reports a missing directory as a matter of permission.
    if not uv.fs_stat(where.path:match "^(.*/)" or ".") then return nil, "ENOENT" end
    handle = resources.handle(uv.new_pipe(false))
    bound, cause = handle:bind(where.path)
  else
    local hosts, unresolved = resolve.addresses(where.host)
    if not hosts then return nil, unresolved end
    handle = resources.handle(uv.new_tcp())
    bound, cause = handle:bind(hosts[1], where.port)
  end
  if bound then return handle end
  resources.close_handle(handle)
  return nil, cause
end

---@param where m2m.Address
---@param on_connection fun(stream: m2m.Stream)
---@param max_connections? integer
---@return m2m.Listener?
---@return string? message
---@return string? code
function Listener.open(where, on_connection, max_connections)
  local handle, cause = bind(where)
  if not handle then return failure.to("listen on", where, cause) end
  local self = setmetatable({
    handle = handle, scheme = where.scheme, on_connection = on_connection,
    max_connections = max_connections, count = 0,
  }, Listener)
  function self.release() self.count = self.count - 1 end
  local listening, refusal = handle:listen(BACKLOG, function(problem)
    jobs.protect(self.accept, self, problem)
  end)
  if not listening then
    self:close()
    return failure.to("listen on", where, refusal)
  end
  local name = where.scheme == "tcp" and handle:getsockname()
  self.address = address.format(name and { scheme = "tcp", host = name.ip, port = name.port } or where)
  return self
end

---Connections that it accepted stay open. libuv removes a Unix socket's file.
function Listener:close()
  resources.close_handle(self.handle)
end

return Listener
