-- A poor link between a device and its server: narrow, distant, and cut or silent on request. It runs on any
-- transport of streams, and on the loop's clock, so the tests use it too.

local Queue = require "m2m.base.queue"
local address = require "m2m.net.address"
local clock = require "m2m.loop.clock"
local loop = require "m2m.loop"
local resources = require "m2m.loop.resources"
local spawn = require "m2m.loop.spawn"

---@class bench.RelayOptions
---@field rate? number bytes a second, each way
---@field delay? number seconds, each way
---@field lifetime? number seconds after which each connection is cut

---@class bench.Relay: bench.RelayOptions, m2m.Resource
---@field address string for the device
---@field up integer bytes that have crossed to the server
---@field down integer bytes that have crossed to the device
---@field segments integer that have crossed, both ways
---@field connections integer
---@field is_silent? boolean drops all, and tells neither end
---@field loses_replies? boolean drops all that goes to the device
---@field package listener m2m.Listener
---@field package ends table<m2m.Connection, m2m.Connection> the server's end by the device's
local Relay = {}
Relay.__index = Relay

local SEGMENT = 256
local RULES = { schemes = { "tcp" }, port = 0 }

---Carries one direction. A cut loses whatever is still on its way.
---@package
---@param from m2m.Connection
---@param to m2m.Connection
---@param direction "up"|"down"
---@param is_open fun(): boolean
function Relay:carry(from, to, direction, is_open)
  local waiting, free_at = Queue.new(), 0
  local function arrive()
    local bytes = waiting:pop()
    if not is_open() or self.is_silent or self.loses_replies and direction == "down" then return end
    self[direction], self.segments = self[direction] + #bytes, self.segments + 1
    if bytes == "" then self:cut(direction == "up" and from or to) else to:write(bytes) end
  end
  local function send(bytes)
    free_at = math.max(free_at, clock.now()) + #bytes / (self.rate or math.huge)
    waiting:push(bytes)
    loop.at(free_at + (self.delay or 0), arrive)
  end
  from:start {
    on_data = function(_, bytes)
      local size = self.rate and SEGMENT or #bytes
      for at = 1, #bytes, size do send(bytes:sub(at, at + size - 1)) end
    end,
    on_end = function() send "" end,
  }
end

---@param only? m2m.Connection the device's end of one; by default, all
function Relay:cut(only)
  for near, far in pairs(self.ends) do
    if (only or near) == near then
      self.ends[near] = nil
      near:close()
      far:close()
    end
  end
end

function Relay:close()
  if not resources.remove(self) then return end
  self.listener:close()
  self:cut()
end

Relay.__close = Relay.close

---@param transport m2m.Transport
---@param server string its address
---@param options bench.RelayOptions
---@return bench.Relay
function Relay.open(transport, server, options)
  local self = setmetatable({
    rate = options.rate, delay = options.delay, lifetime = options.lifetime, up = 0, down = 0, segments = 0,
    connections = 0, ends = {},
  }, Relay)
  local function join(near)
    local far = transport.connect(assert(address.parse(server, RULES)), 5)
    if not far then return near:close() end
    self.ends[near], self.connections = far, self.connections + 1
    local function is_open() return self.ends[near] ~= nil end
    self:carry(near, far, "up", is_open)
    self:carry(far, near, "down", is_open)
    if self.lifetime then loop.at(clock.now() + self.lifetime, function() self:cut(near) end) end
  end
  local anywhere = assert(address.parse("", RULES))
  local listener = assert(transport.listen(anywhere, function(near) spawn(join, near) end))
  self.listener, self.address = listener, listener.address
  return resources.add(self)
end

return Relay
