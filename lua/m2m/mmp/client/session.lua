-- A client's side of one MMP connection. It has no I/O: bytes come in with the time, go out to a
-- sink, and what they mean goes to a listener.

local Queue = require "m2m.base.queue"
local Wire = require "m2m.mmp.wire.connection"
local codec = require("m2m.core").mmp
local log = require "m2m.base.log"
local packet = require "m2m.mmp.wire.packet"

local TYPE, INVALID = packet.TYPE, packet.INVALID

---None of these may wait.
---@class m2m.MmpListener
---@field on_accept fun(self: m2m.MmpListener)
---@field on_refusal fun(self: m2m.MmpListener, message: string, code: string) ends the session
---@field on_send fun(self: m2m.MmpListener, id: string, priority: string, host: string,
---  name: string, ...: string)

---Anything with `resolve`, such as a future.
---@alias m2m.Resolvable {resolve: fun(self: any, ...: any)}

---@class m2m.MmpSession
---@field accepted? boolean
---@field held? boolean while set, packets that have come are left unread
---@field wire m2m.MmpWire
---@field private listener m2m.MmpListener
---@field private sends table<string, m2m.Resolvable> by id
---@field private queries m2m.Queue answered in the order that they were asked
local Session = {}
Session.__index = Session

local OUTCOMES = {
  DELIVERY = "the target is unknown, has left or did not answer", BUSY = "the target is busy",
  RANGE = "a byte is out of range", ENDPOINT = "no such endpoint or path", VALUE = "a value is wrong",
  TOO_FEW = "too few payloads", TOO_MANY = "too many payloads", AUTH = "not allowed",
  EXECUTE = "the target failed to carry it out",
}

---@param sink m2m.Sink
---@param listener m2m.MmpListener
---@param init string the INIT packet
---@param now number
---@param version 1|2
---@return m2m.MmpSession
function Session.new(sink, listener, init, now, version)
  local wire = Wire.new(sink, "client", now, version)
  wire:send(init, now)
  return setmetatable({ wire = wire, listener = listener, sends = {}, queries = Queue.new() }, Session)
end

---@param bytes string a SEND
---@param id string
---@param outcome m2m.Resolvable gets true, or nil, a message and a code
---@param now number
function Session:send(bytes, id, outcome, now)
  self.sends[id] = outcome
  self.wire:send(bytes, now)
end

---@param id string of a SEND whose outcome is no longer wanted
function Session:forget(id)
  self.sends[id] = nil
end

---@param bytes string a QUERY
---@param answer m2m.Resolvable gets the argument and the payloads, or nil, a message and a code
---@param now number
function Session:query(bytes, answer, now)
  self.queries:push(answer)
  self.wire:send(bytes, now)
end

---@param id string
---@param outcome integer
---@param now number
function Session:answer(id, outcome, now)
  self.wire:send(codec.encode(TYPE.APPLICATION, outcome, id), now)
end

---@private
---@param id string
---@param ... any
function Session:conclude(id, ...)
  local outcome = self.sends[id]
  self.sends[id] = nil
  if outcome then outcome:resolve(...) end
end

---One for each type. Each takes the session, the time, the argument and the payloads.
---@type table<integer, fun(self: m2m.MmpSession, now: number, argument: integer, ...: string)>
local handlers = {}

handlers[TYPE.INIT] = function(self)
  if self.accepted then return end
  self.accepted = true
  self.listener:on_accept()
end

handlers[TYPE.INVALID] = function(self, _, flaw, id)
  if self.accepted then
    if flaw == INVALID.MESSAGE_ID then
      -- This also answers an APPLICATION that came too late, whose id is not ours to judge by.
      return log.debug("mmp: the broker does not know the message id %s", id or "")
    end
    log.limited("mmp: the broker found a packet invalid: %s", INVALID[flaw])
  elseif flaw == INVALID.KEY_EXISTS then
    self.listener:on_refusal("another client has the same name, host and priority", "key_exists")
  elseif flaw == INVALID.AUTH then
    self.listener:on_refusal("the broker refused the token", "auth")
  else
    self.listener:on_refusal("the broker found our INIT invalid: " .. INVALID[flaw], "invalid")
  end
end

handlers[TYPE.CONTERM] = function(self, _, reason)
  local code = reason == packet.CONTERM.AUTH and "auth" or "closed"
  self.listener:on_refusal("the broker ended the connection: " .. packet.CONTERM[reason], code)
end

handlers[TYPE.SONAR] = function(self, now)
  self.wire:sonar(now)
end

handlers[TYPE.SEND] = function(self, _, _, ...)
  self.listener:on_send(...)
end

handlers[TYPE.APPLICATION] = function(self, _, outcome, id)
  local name = packet.APPLICATION[outcome]
  if OUTCOMES[name] then
    self:conclude(id, nil, OUTCOMES[name], packet.CODES[outcome])
  else
    self:conclude(id, true)
  end
end

handlers[TYPE.QUERY] = function(self, _, ...)
  local answer = self.queries:pop()
  if answer then answer:resolve(...) end
end

---@private
---@param now number
---@param kind? integer|false as the framer gives them
---@param argument integer
---@param ... any
---@return boolean more
function Session:dispatch(now, kind, argument, ...)
  if kind == nil then return false end
  self.wire.heard_at = now
  if kind then
    handlers[kind](self, now, argument, ...)
  elseif ... ~= TYPE.INVALID then
    log.limited("mmp: the broker sent an invalid packet: %s", INVALID[argument])
    self.wire:send(codec.encode(TYPE.INVALID, argument, ""), now)
  end
  return true
end

---@param bytes string
---@param now number
function Session:receive(bytes, now)
  local framer = self.wire.framer
  framer:feed(bytes)
  while not self.held and self:dispatch(now, framer:next()) do end
end

---Fails all that is awaited, and reads no more.
---@param message string
---@param code string
function Session:abandon(message, code)
  self.held = true
  for id in pairs(self.sends) do self:conclude(id, nil, message, code) end
  for answer in Queue.pop, self.queries do answer:resolve(nil, message, code) end
end

return Session
