-- The transport of unix://.

local Future = require "m2m.loop.future"
local Stream = require "m2m.net.stream"
local address = require "m2m.net.address"
local failure = require "m2m.net.failure"
local interrupt = require "m2m.loop.interrupt"
local resources = require "m2m.loop.resources"
local uv = require "luv"

local unix = { carries_datagrams = false }

---@return m2m.Stream stream not yet connected
---@return uv.uv_pipe_t handle
function unix.new_stream()
  interrupt.survive_sigpipe()
  local handle = assert(uv.new_pipe(false))
  return Stream.new(handle, "unix"), handle
end

---@param where m2m.Address
---@param timeout number
---@return m2m.Stream?
---@return string? message
---@return string? code
function unix.connect(where, timeout)
  local stream, handle = unix.new_stream()
  local cause = stream:connect(timeout, function(done) return handle:connect(where.path, done) end)
  if cause then return failure.to("connect to", where, cause) end
  return stream
end

---A process that was killed leaves its socket's file behind, with nobody listening on it.
---@param path string
local function remove_if_stale(path)
  local file = uv.fs_lstat(path)
  if not file or file.type ~= "socket" then return end
  local probe, outcome = resources.handle(assert(uv.new_pipe(false))), Future.new()
  probe:connect(path, function(cause)
    resources.close_handle(probe)
    outcome:resolve(cause)
  end)
  if outcome:wait() == "ECONNREFUSED" then uv.fs_unlink(path) end
end

---@param listening uv.uv_pipe_t
---@return m2m.Stream?
local function accept(listening)
  local stream, handle = unix.new_stream()
  if listening:accept(handle) then return stream end
  stream:abort()
end

---libuv removes the socket's file when the listener closes.
---@param where m2m.Address
---@param on_connection m2m.OnConnection
---@return m2m.Listener?
---@return string? message
---@return string? code
function unix.listen(where, on_connection)
  remove_if_stale(where.path)
  -- libuv reports a missing directory as a matter of permission.
  if not uv.fs_stat(where.path:match "^(.*/)" or ".") then return failure.to("listen on", where, "ENOENT") end
  local handle = resources.handle(assert(uv.new_pipe(false)))
  local listener = require("m2m.net.listener").new(handle, accept, on_connection)
  local cause = select(2, handle:bind(where.path)) or listener:start()
  if cause then
    listener:close()
    return failure.to("listen on", where, cause)
  end
  listener.address = address.format(where)
  return listener
end

return unix
