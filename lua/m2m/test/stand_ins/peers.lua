-- A simulation's network: the memory transport, with the stand-ins that a test has put at addresses.
--
-- Unlike the bare memory transport, it tells hosts apart. Only loopback reaches the script's own servers, so
-- a gateway that serves port 502 and polls port 502 of a meter does not poll itself.

local Future = require "m2m.loop.future"
local Network = require "m2m.test.network"
local address = require "m2m.net.address"
local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local failure = require "m2m.net.failure"

---What is at an address. Neither method may wait.
---@class m2m.StandIn
---@field kind string as an error names it
---@field is_reachable fun(self: m2m.StandIn): boolean
---@field on_data fun(self: m2m.StandIn, link: m2m.PeerLink, bytes: string)
---@field on_link? fun(self: m2m.StandIn, link: m2m.PeerLink)

---An address that the script has connected to, or that has a stand-in.
---@class m2m.Place
---@field stand_in? m2m.StandIn
---@field links table<m2m.PeerLink, true> that are open
---@field change m2m.Future resolved, and replaced, when something there may have come to life
---@field is_loopback boolean

---The far end of one of the script's connections.
---@class m2m.PeerLink: m2m.Receiver
---@field stream m2m.MemoryStream
---@field package place m2m.Place
---@field package unheard? string what the script has just written to a line with nothing on it
---@field package unheard_at? number
local Link = {}
Link.__index = Link

---@class m2m.SimulatedPeers
---@field transports table<string, m2m.Transport>
---@field network m2m.MemoryNetwork
---@field private places table<string, m2m.Place>
local Peers = {}
Peers.__index = Peers

local LOOPBACK = { localhost = true, ["::1"] = true, ["0.0.0.0"] = true, ["::"] = true }

---@param bytes string
function Link:on_data(bytes)
  if self.place.stand_in then
    self.place.stand_in:on_data(self, bytes)
    return
  end
  local now = clock.now()
  self.unheard, self.unheard_at = now == self.unheard_at and self.unheard .. bytes or bytes, now
end

function Link:close()
  self.place.links[self] = nil
  self.stream:close()
end

Link.on_end = Link.close

---@param stream m2m.MemoryStream
---@param place m2m.Place
---@return m2m.PeerLink
function Peers.link(stream, place)
  local link = setmetatable({ stream = stream, place = place }, Link)
  place.links[link] = true
  stream:start(link)
  return link
end

---@param where m2m.Address
---@return boolean
local function is_local(where)
  if where.path or LOOPBACK[where.host] then return true end
  return where.host:find "^127%." ~= nil
end

---A line's settings do not count, nor does TLS.
---@param where m2m.Address
---@return m2m.Place
function Peers:place_at(where)
  local key = where.path or ("%s %d"):format(is_local(where) and "" or where.host:lower(), where.port)
  self.places[key] = self.places[key]
    or { links = {}, change = Future.new(), is_loopback = not where.line and is_local(where) }
  return self.places[key]
end

---@param place m2m.Place
function Peers.note_change(place)
  place.change:resolve()
  place.change = Future.new()
end

---A line that is already open gets it too, with what was written to it at this very time. So a test can add
---its stand-ins just after it has loaded the script.
---@param caller string
---@param where m2m.Address
---@param stand_in m2m.StandIn
---@return m2m.Place
function Peers:put(caller, where, stand_in)
  local place = self:place_at(where)
  if place.stand_in then
    check.misuse("%s: %s already has %s", caller, address.format(where), place.stand_in.kind)
  end
  place.stand_in = stand_in
  Peers.note_change(place)
  for link in pairs(place.links) do
    if link.unheard_at == clock.now() then link.stream.other:write(link.unheard) end
  end
  return place
end

---@param place m2m.Place
---@return boolean whether the script has it open; a link hears of its end only later
local function is_in_use(place)
  for link in pairs(place.links) do
    if not link.stream.other.closed then return true end
  end
  return false
end

---@private
---@param where m2m.Address
---@return m2m.MemoryStream?
---@return string? message
---@return string? code
function Peers:connect(where)
  local place = self:place_at(where)
  local stand_in = place.stand_in
  if not (stand_in or where.line) and is_local(where) then return self.network:connect(where) end
  local is_reachable = where.line ~= nil
  if stand_in then is_reachable = stand_in:is_reachable() end
  if where.line and not is_reachable then return failure.to("open", where, "ENOENT") end
  if where.line and is_in_use(place) then return failure.to("open", where, "EAGAIN") end
  if not is_reachable then return failure.to("connect to", where, "ECONNREFUSED") end
  local near, far = Network.pair(address.format(where), "the script")
  local link = Peers.link(far, place)
  if stand_in and stand_in.on_link then stand_in:on_link(link) end
  return near
end

---@package
---@param scheme string
---@return m2m.Transport?
function Peers:transport_for(scheme)
  local memory = self.network.transports[scheme]
  if not memory then return nil end
  if not memory.carries_datagrams then
    return check.merge(memory, { connect = function(where) return self:connect(where) end })
  end
  ---@cast memory m2m.DatagramTransport
  local resolve = memory.resolve
  -- Nothing is ever bound to port 0.
  function memory.resolve(where)
    return resolve(is_local(where) and where or check.merge(where, { port = 0 }))
  end
  return memory
end

---@return m2m.SimulatedPeers
function Peers.new()
  local self = setmetatable({ network = Network.new(), places = {} }, Peers)
  self.transports = setmetatable({}, { __index = function(known, scheme)
    known[scheme] = self:transport_for(scheme)
    return rawget(known, scheme)
  end })
  return self
end

return Peers
