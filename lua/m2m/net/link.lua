-- A connection to one address, over any transport, that is opened again whenever it ends.

local Future = require "m2m.loop.future"
local Reconnector = require "m2m.net.reconnector"
local address = require "m2m.net.address"
local transports = require "m2m.net.transport"

---None of these may wait.
---@class m2m.LinkHandler
---@field on_connect fun(self: m2m.LinkHandler)
---@field on_data fun(self: m2m.LinkHandler, bytes: string)
---@field on_down fun(self: m2m.LinkHandler, message: string) a connection or an attempt has ended

---@class m2m.Link
---@field address string
---@field stream? m2m.Connection while it is connected
---@field backoff m2m.Backoff the handler resets it when a connection has proved useful
---@field private where m2m.Address
---@field private transport m2m.Transport
---@field private handler m2m.LinkHandler
---@field private timeout number
---@field private lost m2m.Future
---@field private reconnector m2m.Reconnector
local Link = {}
Link.__index = Link

---@param where m2m.Address
---@param handler m2m.LinkHandler
---@param backoff m2m.Backoff
---@param timeout number for each attempt to connect
---@return m2m.Link link that does nothing until `start` or `open`
function Link.new(where, handler, backoff, timeout)
  return setmetatable({
    where = where, address = address.format(where), transport = transports.get(where.scheme),
    handler = handler, backoff = backoff, timeout = timeout,
  }, Link)
end

---Waits for as long as the connection lasts.
---@private
---@param stream? m2m.Connection
---@param message string why there is none
function Link:serve(stream, message)
  if not stream then
    self.handler:on_down(message)
    return
  end
  self.stream, self.lost = stream, Future.new()
  stream:start {
    on_data = function(_, bytes) self.handler:on_data(bytes) end,
    on_end = function(_, problem)
      if self.stream == stream then self:drop(problem or "closed by the peer") end
    end,
  }
  self.handler:on_connect()
  self.lost:wait()
end

---@private
---@param first? m2m.Connection that is open already
function Link:keep_connected(first)
  -- Without one, waiting keeps the handler from being called before it has even been returned.
  local must_wait = not first
  self.reconnector = Reconnector.start(self.backoff, function()
    local stream = first
    if must_wait then Future.new():wait(0) end
    first, must_wait = nil, false
    if stream then return stream end
    return self.transport.connect(self.where, self.timeout)
  end, function(stream, message) self:serve(stream, message or "") end)
end

---Makes the first attempt in the next turn of the loop.
function Link:start()
  self:keep_connected(nil)
end

---Makes the first attempt now. If that fails, no other follows, and there is nothing to close.
---@return true?
---@return string? message
---@return string? code
function Link:open()
  local stream, message, code = self.transport.connect(self.where, self.timeout)
  if not stream then return nil, message, code end
  self:keep_connected(stream)
  return true
end

---Ends the current connection, if there is one. Another follows.
---@param reason string
function Link:drop(reason)
  local stream = self.stream
  if not stream then return end
  self.stream = nil
  stream:close()
  self.lost:resolve()
  self.handler:on_down(("lost %s: %s"):format(self.address, reason))
end

---Skips the delay before the next attempt.
function Link:retry_now()
  self.reconnector:retry_now()
end

---The handler hears no more.
function Link:close()
  if self.stream then self.stream:close() end
  self.stream = nil
  self.reconnector:close()
end

return Link
