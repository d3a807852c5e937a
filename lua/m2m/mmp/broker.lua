-- mmp.broker: a router on listening sockets.

local Alarm = require "m2m.loop.alarm"
local Listener = require "m2m.net.listener"
local Router = require "m2m.mmp.router"
local address = require "m2m.net.address"
local check = require "m2m.check"
local clock = require "m2m.loop.clock"
local packet = require "m2m.mmp.packet"
local resources = require "m2m.loop.resources"

---@class m2m.BrokerOptions
---@field listen? string|string[]
---@field token? string
---@field version? 1|2
---@field max_connections? integer for each address

---@class m2m.Broker
---@field address string the first
---@field addresses string[]
---@field private router m2m.MmpRouter
---@field private listeners m2m.Listener[]
---@field private alarm m2m.Alarm
local Broker = { __name = "m2m.mmp.broker" }
Broker.__index = Broker

---@class m2m.BrokerConnection: m2m.Receiver
---@field broker m2m.Broker
---@field peer m2m.MmpPeer
local Connection = {}
Connection.__index = Connection

-- Above the backlog at which senders get BUSY, so only a client's own requests can reach it.
local MAX_BACKLOG = 2 << 20

local OPTIONS = {
  version = packet.VERSION,
  listen = address.ONE_OR_MORE, token = packet.NAME, max_connections = check.integer(1, 10000000),
}

---@param bytes string
function Connection:on_data(bytes)
  local broker = self.broker
  broker.router:receive(self.peer, bytes, clock.now())
  broker.alarm:set(broker.router:deadline())
end

function Connection:on_end()
  local broker = self.broker
  broker.router:leave(self.peer, clock.now())
  broker.alarm:set(broker.router:deadline())
end

---@private
---@param stream m2m.Stream
function Broker:accept(stream)
  stream.max_backlog = MAX_BACKLOG
  stream:start(setmetatable({ broker = self, peer = self.router:join(stream, clock.now()) }, Connection))
  self.alarm:set(self.router:deadline())
end

---@param options? m2m.BrokerOptions
---@return m2m.Broker?
---@return string? message
---@return string? code
function Broker.open(options)
  options = check.options("mmp.broker", options, OPTIONS)
  local places = address.check_listen("mmp.broker", options.listen, packet.ADDRESSES)
  local router = Router.new(options.token, options.version)
  local self = resources.add(setmetatable({ router = router, listeners = {}, addresses = {} }, Broker))
  self.alarm = Alarm.new(function()
    router:tick(clock.now())
    self.alarm:set(router:deadline())
  end)
  local opening <close> = resources.unfinished(self)
  for i, place in ipairs(places) do
    local listener, message, code =
      Listener.open(place, function(stream) self:accept(stream) end, options.max_connections)
    if not listener then return nil, message, code end
    self.listeners[i], self.addresses[i] = listener, listener.address
  end
  self.address, opening.resource = self.addresses[1], nil
  return self
end

function Broker:close()
  if not resources.remove(self) then return end
  for _, listener in ipairs(self.listeners) do listener:close() end
  for peer in pairs(self.router.peers) do self.router:leave(peer, clock.now(), packet.CONTERM.CLEAN) end
  self.alarm:set(nil)
end

Broker.__close = Broker.close
check.methods(Broker, "broker", "close")

return Broker
