-- A connection that is opened again whenever it ends, with back-off.

local Future = require "m2m.loop.future"
local address = require "m2m.net.address"
local clock = require "m2m.loop.clock"
local spawn = require "m2m.loop.spawn"

---None of these may wait.
---@class m2m.LinkOwner
---@field on_connect fun(self: m2m.LinkOwner)
---@field on_data fun(self: m2m.LinkOwner, bytes: string)
---@field on_down fun(self: m2m.LinkOwner, message: string) a connection or an attempt has ended

---@class m2m.Link
---@field address string
---@field stream? m2m.Stream while it is connected
---@field backoff m2m.Backoff the owner resets it when a connection has proved useful
---@field private where m2m.Address
---@field private owner m2m.LinkOwner
---@field private timeout number
---@field private lost? m2m.Future
---@field private hurried m2m.Future
---@field private task m2m.Task
local Link = {}
Link.__index = Link

---A test can replace this with a network of its own.
Link.connect = require "m2m.net.connect"

---@private
---@param stream? m2m.Stream
---@param message? string why there is none
function Link:hold(stream, message)
  self.hurried = Future.new()
  if not stream then return self.owner:on_down(message) end
  local opened_at = clock.now()
  self.stream, self.lost = stream, Future.new()
  stream:start {
    on_data = function(_, bytes) self.owner:on_data(bytes) end,
    on_end = function(_, problem)
      if self.stream == stream then self:drop(problem or "closed by the peer") end
    end,
  }
  self.owner:on_connect()
  self.lost:wait()
  if clock.now() - opened_at > self.backoff.cap then self.backoff:reset() end
end

---@param where m2m.Address
---@param owner m2m.LinkOwner
---@param backoff m2m.Backoff
---@param timeout number for each attempt to connect
---@return m2m.Link link that does nothing until `start`
function Link.new(where, owner, backoff, timeout)
  return setmetatable({
    where = where, address = address.format(where), owner = owner, backoff = backoff,
    timeout = timeout, hurried = Future.new(),
  }, Link)
end

---@param stream? m2m.Stream the first connection, if the owner has opened that itself
function Link:start(stream)
  self.task = spawn(function()
    if stream then self:hold(stream) end
    -- Waiting first keeps the owner from being called before it has even been returned.
    Future.new():wait(stream and self.backoff:next() or 0)
    while true do
      self:hold(Link.connect(self.where, self.timeout))
      self.hurried:wait(self.backoff:next())
    end
  end)
end

---Ends the current connection, if there is one. Another follows.
---@param reason string
function Link:drop(reason)
  local stream = self.stream
  if not stream then return end
  self.stream = nil
  stream:close()
  self.lost:resolve()
  self.owner:on_down(("lost %s: %s"):format(self.address, reason))
end

---Skips the delay before the next attempt.
function Link:hurry()
  self.hurried:resolve()
end

---The owner hears no more.
function Link:close()
  if self.stream then self.stream:close() end
  self.stream = nil
  self.task:cancel()
end

return Link
