-- A listening socket of libuv's, for the transports of streams.

local failure = require "m2m.net.failure"
local jobs = require "m2m.loop.jobs"
local log = require "m2m.base.log"
local resources = require "m2m.loop.resources"

---@class m2m.StreamListener: m2m.Listener
---@field private handle uv.uv_stream_t
---@field private accept_from fun(handle: any): m2m.Stream?
---@field package count integer of open connections
---@field private release fun()
local Listener = {}
Listener.__index = Listener

local BACKLOG = 1024
local DEFAULT_MAX_CONNECTIONS = 20000

---@param handle uv.uv_stream_t
---@param accept_from fun(handle: any): m2m.Stream?
---@param on_connection m2m.OnConnection
---@return m2m.StreamListener listener with no `address` yet
function Listener.new(handle, accept_from, on_connection)
  local self = setmetatable({
    handle = handle, accept_from = accept_from, on_connection = on_connection, count = 0,
  }, Listener)
  function self.release() self.count = self.count - 1 end
  return self
end

---@private
---@param cause? string
function Listener:accept(cause)
  if cause then
    log.limited("%s: cannot accept a connection: %s", self.address, (failure.explain(cause)))
    return
  end
  local stream = self.accept_from(self.handle)
  if not stream then return end
  if self.count < (self.max_connections or DEFAULT_MAX_CONNECTIONS) then
    self.count, stream.on_close = self.count + 1, self.release
    self.on_connection(stream)
  else
    log.limited("%s: refused a connection: there are too many", self.address)
    stream:abort()
  end
end

---Call it once the handle is bound.
---@return string? cause of a failure
function Listener:start()
  local _, cause = self.handle:listen(BACKLOG, function(problem) jobs.protect(self.accept, self, problem) end)
  return cause
end

function Listener:close()
  resources.close_handle(self.handle)
end

return Listener
