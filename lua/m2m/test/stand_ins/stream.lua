-- A stand-in for the other end of a socket or a serial line, which a test feeds and reads.

local Peers = require "m2m.test.stand_ins.peers"
local addresses = require "m2m.net.address"
local check = require "m2m.base.check"
local task = require "m2m.loop.task"

---@class m2m.SimulatedStream: m2m.StandIn
---@field private agent m2m.SimulatedAgent
---@field private place m2m.Place
---@field private answer? fun(bytes: string): string?
---@field private received string[]
---@field private unsent string[] until the script connects
---@field private is_offline? boolean
local Stream = { __name = "m2m.simulation.stream", kind = "a stream" }
Stream.__index = Stream

---@type m2m.AddressRules
local ADDRESSES = {
  schemes = { "tcp", "unix", "serial" }, port = 5000, needs_port = true, takes_alike = true,
}

---@param agent m2m.SimulatedAgent
---@param answer? fun(bytes: string): string?
---@return m2m.SimulatedStream
local function new(agent, answer)
  return setmetatable({ agent = agent, answer = answer, received = {}, unsent = {} }, Stream)
end

---@param agent m2m.SimulatedAgent
---@param peers m2m.SimulatedPeers
---@param address string that the script connects to
---@param answer? fun(bytes: string): string?
---@return m2m.SimulatedStream
function Stream.listen(agent, peers, address, answer)
  local where = addresses.check("simulation:stream", "address", address, ADDRESSES)
  local self = new(agent, answer and check.argument("simulation:stream", "answer", answer, check.func))
  self.place = peers:put("simulation:stream", where, self)
  return self
end

---@param agent m2m.SimulatedAgent
---@param peers m2m.SimulatedPeers
---@param address string that the script listens on
---@return m2m.SimulatedStream?
---@return string? message
---@return string? code
function Stream.connect(agent, peers, address)
  local connection, message, code =
    peers.network:connect(addresses.check("simulation:connect", "address", address, ADDRESSES))
  if not connection then return nil, message, code end
  local self = new(agent)
  self.place = { stand_in = self, links = {} } --[[@as table]]
  Peers.link(connection, self.place)
  agent:settle()
  return self
end

---@return boolean
function Stream:is_reachable()
  return not self.is_offline
end

---@param link m2m.PeerLink
function Stream:on_link(link)
  link.stream:write(table.concat(self.unsent))
  self.unsent = {}
end

---@param link m2m.PeerLink
---@param bytes string
function Stream:on_data(link, bytes)
  table.insert(self.received, bytes)
  if not self.answer then return end
  task.try("the stand-in for a stream", function()
    local reply = self.answer(bytes)
    if reply then link.stream:write(check.argument("simulation:stream", "answer", reply, check.string)) end
  end)
end

---@param bytes string
function Stream:write(bytes)
  check.argument("stream:write", "bytes", bytes, check.string)
  if not (next(self.place.links) or self.is_offline) then table.insert(self.unsent, bytes) end
  for link in pairs(self.place.links) do link.stream:write(bytes) end
  self.agent:settle()
end

---@return string bytes that the script has written since the last call
function Stream:read()
  self.agent:settle()
  local bytes = table.concat(self.received)
  self.received = {}
  return bytes
end

---@return boolean
function Stream:is_connected()
  self.agent:settle()
  return next(self.place.links) ~= nil
end

---@param is_online boolean
function Stream:set_online(is_online)
  self.is_offline = not check.argument("stream:set_online", "online", is_online, check.boolean)
  for link in pairs(is_online and {} or self.place.links) do link:close() end
  self.agent:settle()
end

check.methods(Stream, "stream", "write read is_connected set_online")

return Stream
