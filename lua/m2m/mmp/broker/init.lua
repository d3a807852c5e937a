-- mmp.broker: a router on listening sockets.

local Alarm = require "m2m.loop.alarm"
local Router = require "m2m.mmp.broker.router"
local address = require "m2m.net.address"
local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local loans = require "m2m.loop.handover"
local packet = require "m2m.mmp.wire.packet"
local resources = require "m2m.loop.resources"
local serve = require "m2m.net.serve"

---@class m2m.BrokerOptions
---@field listen? string|string[]
---@field token? string
---@field version? 1|2
---@field max_connections? integer for each address

---@class m2m.Broker
---@field address string the first
---@field addresses string[]
---@field private loan m2m.Loan
local Broker = { __name = "m2m.mmp.broker" }
Broker.__index = Broker

---What a broker is made of. Its clients stay connected through a reload that keeps its options.
---@class m2m.Hub
---@field addresses string[]
---@field router m2m.MmpRouter
---@field alarm m2m.Alarm
---@field private listeners m2m.Loan[]
local Hub = {}
Hub.__index = Hub

---@class m2m.BrokerConnection: m2m.Receiver
---@field hub m2m.Hub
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
  local hub = self.hub
  hub.router:receive(self.peer, bytes, clock.now())
  hub.alarm:set(hub.router:deadline())
end

function Connection:on_end()
  local hub = self.hub
  hub.router:leave(self.peer, clock.now())
  hub.alarm:set(hub.router:deadline())
end

---@private
---@param stream m2m.Stream
function Hub:accept(stream)
  stream.max_backlog = MAX_BACKLOG
  stream:start(setmetatable({ hub = self, peer = self.router:join(stream, clock.now()) }, Connection))
  self.alarm:set(self.router:deadline())
end

---@param places m2m.Address[]
---@param options m2m.BrokerOptions
---@return m2m.Hub?
---@return string? message
---@return string? code
function Hub.open(places, options)
  local router = Router.new(options.token, options.version)
  local self = setmetatable({ router = router, listeners = {}, addresses = {} }, Hub)
  self.alarm = Alarm.new(function()
    router:tick(clock.now())
    self.alarm:set(router:deadline())
  end)
  local opening <close> = resources.unfinished(self)
  for i, place in ipairs(places) do
    local listener, message, code =
      serve.connections(place, function(stream) self:accept(stream) end, options.max_connections)
    if not listener then return nil, message, code end
    self.listeners[i], self.addresses[i] = listener, listener:thing().address
  end
  opening.resource = nil
  return self
end

function Hub:close()
  for _, listener in ipairs(self.listeners) do listener:close() end
  for peer in pairs(self.router.peers) do self.router:leave(peer, clock.now(), packet.CONTERM.CLEAN) end
  self.alarm:set(nil)
end

---@param options? m2m.BrokerOptions
---@return m2m.Broker?
---@return string? message
---@return string? code
function Broker.open(options)
  options = check.options("mmp.broker", options, OPTIONS)
  local places = address.check_listen("mmp.broker", options.listen, packet.ADDRESSES)
  local terms = { options.token or "", options.version or 2, options.max_connections or 0 }
  for _, place in ipairs(places) do terms[#terms + 1] = address.format(place) end
  local loan, message, code = loans.take {
    key = "broker " .. terms[4], terms = table.concat(terms, "\0"),
    open = function() return Hub.open(places, options) end,
  }
  if not loan then return nil, message, code end
  local addresses = check.merge(loan:thing().addresses)
  return resources.add(setmetatable({ loan = loan, address = addresses[1], addresses = addresses }, Broker))
end

function Broker:close()
  if resources.remove(self) then self.loan:close() end
end

Broker.__close = Broker.close
check.methods(Broker, "broker", "close")

return Broker
