-- A broker's state machine. It has no I/O: bytes come in with the time, and go out to each peer's
-- sink.

local Deliveries = require "m2m.mmp.broker.deliveries"
local Directory = require "m2m.mmp.broker.directory"
local Wire = require "m2m.mmp.wire.connection"
local clock = require "m2m.loop.clock"
local core = require "m2m.core"
local log = require "m2m.base.log"
local packet = require "m2m.mmp.wire.packet"

local encode, DIRECT = core.mmp.encode, packet.SEND.DIRECT
local TYPE, INVALID, CONTERM, QUERY = packet.TYPE, packet.INVALID, packet.CONTERM, packet.QUERY

---@class m2m.MmpPeer: m2m.MmpIdentity
---@field wire? m2m.MmpWire nil once it has left
---@field joined_at number
---@field key? string nil until INIT
---@field arrival? integer
---@field sent table<string, true> its ids in flight
---@field owed table<string, m2m.MmpDelivery|false> the ids it has to answer; false once too late
---@field owed_count integer
---@field late_count integer
---@field timer m2m.Timer
---@field strikes? number[] the times of its latest invalid packets

---@class m2m.MmpRouter
---@field directory m2m.MmpDirectory
---@field deliveries m2m.MmpDeliveries
---@field peers table<m2m.MmpPeer, true>
---@field private token? string
---@field private version? 1|2
---@field private wheel table when to look at each peer next
local Router = {}
Router.__index = Router

local TIME_TO_INIT = 90
local SPAM_PACKETS, SPAM_SECONDS = 10, 10
local MAX_ID = 255

---@param token? string
---@param version? 1|2
---@return m2m.MmpRouter
function Router.new(token, version)
  return setmetatable({
    token = token, version = version, directory = Directory.new(), peers = {}, wheel = core.wheel(),
    deliveries = Deliveries.new(packet.MAX_SIZE[version or 2]),
  }, Router)
end

---@param sink m2m.Sink
---@param now number
---@return m2m.MmpPeer
function Router:join(sink, now)
  local peer = {
    wire = Wire.new(sink, "broker", now, self.version), sent = {}, owed = {}, owed_count = 0,
    late_count = 0, joined_at = now,
  }
  peer.timer = self.wheel.add(now + packet.SONAR_AFTER, peer)
  self.peers[peer] = true
  return peer
end

---@param peer m2m.MmpPeer
---@param now number
---@param farewell? integer the argument of a CONTERM to send first
function Router:leave(peer, now, farewell)
  local wire = peer.wire
  if not wire then return end
  if farewell then wire:send(encode(TYPE.CONTERM, farewell), now) end
  peer.wire, self.peers[peer] = nil, nil
  wire.sink:close(farewell ~= nil and farewell ~= CONTERM.CLEAN)
  peer.timer:cancel()
  self.directory:remove(peer)
  self.deliveries:abandon(peer, now)
end

---@private
---@param peer m2m.MmpPeer
---@param now number
function Router:strike(peer, now)
  local strikes = peer.strikes or {}
  peer.strikes, strikes[#strikes + 1] = strikes, now
  if #strikes < SPAM_PACKETS or now - table.remove(strikes, 1) > SPAM_SECONDS then return end
  log.limited("mmp: dropped %s for sending invalid packets", peer.name or "a client")
  self:leave(peer, now, CONTERM.SPAM)
end

---@private
---@param peer m2m.MmpPeer
---@param now number
---@param flaw integer
---@param id? string
function Router:refuse(peer, now, flaw, id)
  peer.wire:send(encode(TYPE.INVALID, flaw, id or ""), now)
  self:strike(peer, now)
end

---Takes a time that depends on the length of the guess alone.
---@param guess string
---@param secret string
---@return boolean
local function is_secret(guess, secret)
  local difference = #guess ~ #secret
  for i = 1, #guess do difference = difference | guess:byte(i) ~ secret:byte((i - 1) % #secret + 1) end
  return difference == 0
end

---One for each type. Each takes the router, the peer, the time, the argument and the payloads.
---@type table<integer, fun(self: m2m.MmpRouter, peer: m2m.MmpPeer, now: number, ...: any)>
local handlers = {}

handlers[TYPE.INIT] = function(self, peer, now, _, token, priority, host, name)
  if peer.key then return self:refuse(peer, now, INVALID.KEY_EXISTS) end
  if self.token and not is_secret(token, self.token) then
    log.limited("mmp: refused %s: wrong token", name:sub(1, packet.MAX_NAME))
    peer.wire:send(encode(TYPE.INVALID, INVALID.AUTH, ""), now)
    return self:leave(peer, now, CONTERM.AUTH)
  end
  if math.max(#priority, #host, #name) > packet.MAX_NAME then
    return self:refuse(peer, now, INVALID.PAYLOAD)
  elseif not self.directory:add(peer, priority, host, name) then
    return self:refuse(peer, now, INVALID.KEY_EXISTS)
  end
  peer.wire:send(encode(TYPE.INIT, packet.INIT.INIT, "", "", "", ""), now)
end

handlers[TYPE.INVALID] = function() end

handlers[TYPE.CONTERM] = function(self, peer, now)
  self:leave(peer, now)
end

handlers[TYPE.SONAR] = function(_, peer, now)
  peer.wire:sonar(now)
end

handlers[TYPE.SEND] = function(self, peer, now, argument, id, target, message)
  if peer.sent[id] or #id > MAX_ID then return self:refuse(peer, now, INVALID.MESSAGE_ID, id) end
  if argument == DIRECT then
    return self.deliveries:pass_on(peer, id, self.directory:find(target), message, now)
  end
  local recipients = {}
  for _, other in ipairs(self.directory:filter(core.mmp.split(target))) do
    if other ~= peer then recipients[#recipients + 1] = other end
  end
  self.deliveries:broadcast(peer, id, recipients, message, now)
end

handlers[TYPE.APPLICATION] = function(self, peer, now, outcome, id)
  local verdict = self.deliveries:answer(peer, id, outcome, now)
  if verdict == "answered" then return end
  peer.wire:send(encode(TYPE.INVALID, INVALID.MESSAGE_ID, id), now)
  if verdict == "unknown" then self:strike(peer, now) end
end

handlers[TYPE.QUERY] = function(self, peer, now, argument, priority, host, name)
  local answer
  if argument == QUERY.CONN_NUMBER then
    answer = encode(TYPE.QUERY, argument, tostring(self.directory.count), "", "")
  else
    local found = self.directory:filter(priority, host, name, 1)[1]
    answer = found and encode(TYPE.QUERY, argument, found.priority, found.host, found.name)
      or encode(TYPE.QUERY, QUERY.NOT_FOUND, priority, host, name)
  end
  -- A full packet's bare terminators can outgrow it when they are written back in full.
  if answer then peer.wire:send(answer, now) else self:refuse(peer, now, INVALID.LENGTH) end
end

local BEFORE_INIT = { [TYPE.INIT] = true, [TYPE.SONAR] = true, [TYPE.CONTERM] = true, [TYPE.INVALID] = true }

---@private
---@param peer m2m.MmpPeer
---@param now number
---@param kind integer|false as the framer gives them
---@param flaw integer for a packet of no kind
---@param claimed_kind? integer likewise
function Router:reject(peer, now, kind, flaw, claimed_kind)
  if kind then return self:refuse(peer, now, INVALID.AUTH) end
  -- Even a malformed INVALID is never answered.
  if claimed_kind == TYPE.INVALID then self:strike(peer, now) else self:refuse(peer, now, flaw) end
end

---@param peer m2m.MmpPeer
---@param bytes string
---@param now number
function Router:receive(peer, bytes, now)
  local wire = peer.wire
  if not wire then return end
  local framer = wire.framer
  framer:feed(bytes)
  repeat
    local kind, argument, first, second, third, fourth = framer:next()
    if kind == nil then return end
    wire.heard_at = now
    if kind and (peer.key or BEFORE_INIT[kind]) then
      handlers[kind](self, peer, now, argument, first, second, third, fourth)
    else
      self:reject(peer, now, kind, argument, first)
    end
  until not peer.wire
end

---Call it at the deadline.
---@param now number
function Router:tick(now)
  self.deliveries:expire(now)
  for peer in self.wheel.pop, now do
    local next_time = peer.wire:keep_alive(now)
    local limit = peer.key and math.huge or peer.joined_at + TIME_TO_INIT
    if next_time and now < limit then
      peer.timer = self.wheel.add(math.min(next_time, limit), peer)
    else
      self:leave(peer, now)
    end
  end
end

---@return number? time at which to call `tick`
function Router:deadline()
  return clock.earliest(self.deliveries:deadline(), self.wheel.next())
end

return Router
