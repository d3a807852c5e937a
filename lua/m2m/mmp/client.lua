-- mmp.connect: a program's place on the bus, which it keeps while the broker comes and goes.

local Alarm = require "m2m.loop.alarm"
local Backoff = require "m2m.loop.backoff"
local Endpoints = require "m2m.mmp.endpoints"
local Future = require "m2m.loop.future"
local Link = require "m2m.net.link"
local Session = require "m2m.mmp.session"
local address = require "m2m.net.address"
local arguments = require "m2m.mmp.arguments"
local check = require "m2m.check"
local clock = require "m2m.loop.clock"
local log = require "m2m.log"
local loop = require "m2m.loop"
local packet = require "m2m.mmp.packet"
local resources = require "m2m.loop.resources"
local task = require "m2m.loop.task"
local types = require "m2m.tree.types"
local uv = require "luv"

local TYPE, SEND, QUERY = packet.TYPE, packet.SEND, packet.QUERY

---@class m2m.MmpClientOptions
---@field name string
---@field host? string
---@field priority? string|integer
---@field token? string
---@field timeout? number
---@field version? 1|2

---@class m2m.MmpClient: m2m.LinkOwner, m2m.MmpListener
---@field name string
---@field host string
---@field priority string
---@field private init string
---@field private timeout number
---@field private link m2m.Link
---@field private alarm m2m.Alarm
---@field version 1|2
---@field endpoints m2m.Endpoints
---@field rejoined m2m.Future resolved, and replaced, each time that the broker accepts us or we close
---@field private session? m2m.MmpSession
---@field private opened_at number of the session
---@field private accepted m2m.Future resolved while the broker has accepted us
---@field private first_attempt? m2m.Future until `connect` has returned
---@field problem? string why we are not connected
---@field private last_id integer
---@field closed? boolean
local Client = { __name = "m2m.mmp.client" }
Client.__index = Client

Client.EXPECTED = check.instance(Client, "a client from mmp.connect")

local FIRST_ATTEMPT_WAIT, TIME_TO_ACCEPT = 2, 10
local FIRST_BACKOFF, MAX_BACKOFF = 0.1, 5
local MAX_BACKLOG = 64 << 20

local OPTIONS = check.merge(arguments.IDENTITY, {
  token = packet.NAME, timeout = check.period, version = packet.VERSION,
})

---Waits briefly for the first attempt, so that the client can be reached once this returns.
---@param where? string
---@param options m2m.MmpClientOptions
---@return m2m.MmpClient?
---@return string? message
---@return string? code "auth" or "key_exists"; a broker that is down is no failure
function Client.open(where, options)
  local broker = address.check("mmp.connect", "address", where or "", packet.ADDRESSES)
  options = check.options("mmp.connect", options, OPTIONS)
  Future.check_can_wait()
  local self = setmetatable({
    name = check.argument("mmp.connect", "name", options.name, packet.NAME),
    host = options.host or uv.os_gethostname(), priority = tostring(options.priority or 1),
    timeout = options.timeout or 15, endpoints = Endpoints.new(), last_id = 0,
    accepted = Future.new(), first_attempt = Future.new(), rejoined = Future.new(),
    version = options.version or 2,
  }, Client)
  self.init =
    packet.build(TYPE.INIT, packet.INIT.INIT, options.token or "", self.priority, self.host, self.name)
  self.alarm = Alarm.new(function() self:keep_alive() end)
  self.link = Link.new(broker, self, Backoff.new(FIRST_BACKOFF, MAX_BACKOFF), TIME_TO_ACCEPT)
  self.link:start()
  local joining <close> = resources.unfinished(resources.add(self))
  local refusal, code = self.first_attempt:wait(FIRST_ATTEMPT_WAIT)
  self.first_attempt = nil
  if refusal then return nil, ("cannot join %s: %s"):format(self.link.address, refusal), code end
  joining.resource = nil
  loop.at(0, function() self:release_held() end)
  return self
end

function Client:on_connect()
  self.opened_at = clock.now()
  self.session = Session.new(self.link.stream, self, self.init, self.opened_at, self.version)
  self.link.stream.max_backlog = MAX_BACKLOG
  self:keep_alive()
end

---@private
function Client:keep_alive()
  local session, now = self.session, clock.now()
  if not session then return end
  local next_time = session.wire:keep_alive(now)
  if not session.accepted then
    next_time = now < self.opened_at + TIME_TO_ACCEPT and self.opened_at + TIME_TO_ACCEPT or nil
  end
  if next_time then self.alarm:set(next_time) else self.link:drop "the broker is silent" end
end

---@param bytes string
function Client:on_data(bytes)
  self.session:receive(bytes, clock.now())
end

function Client:on_accept()
  if self.problem then log.info("mmp: joined %s", self.link.address) end
  self.problem = nil
  self.link.backoff:reset()
  self.accepted:resolve(true)
  self.rejoined:resolve()
  self.rejoined = Future.new()
  if self.first_attempt then
    -- Messages must wait until the script has had the chance to set its handlers.
    self.session.held = true
    self.first_attempt:resolve()
  end
end

---@private
function Client:release_held()
  if self.session and self.session.held then
    self.session.held = false
    self:on_data ""
  end
end

---@param message string
---@param code string
function Client:on_refusal(message, code)
  if self.first_attempt and code ~= "closed" then
    self.session.held = true
    return self.first_attempt:resolve(message, code)
  end
  self.link:drop(message)
end

---@param message string
function Client:on_down(message)
  local session = self.session
  self.session = nil
  self.alarm:set(nil)
  if self.accepted.results then self.accepted = Future.new() end
  if session then session:abandon(message, "disconnected") end
  if self.first_attempt and self.first_attempt.results then return end
  if self.first_attempt then self.first_attempt:resolve() end
  if message ~= self.problem then log.limited("mmp: %s; will try again", message) end
  self.problem = message
end

---@param self m2m.MmpClient
---@param session m2m.MmpSession an answer belongs to the connection that the SEND came on
---@param id string
---@param ... any the sender and the message
local function handle(self, session, id, ...)
  local outcome = self.endpoints:call(...)
  if self.session == session then session:answer(id, outcome, clock.now()) end
end

---@param id string
---@param priority string
---@param host string
---@param name string
---@param ... string
function Client:on_send(id, priority, host, name, ...)
  task.start("mmp", handle, self, self.session, id, { priority = priority, host = host, name = name }, ...)
end

---@private
---@param deadline number
---@return m2m.MmpSession?
---@return string? message
---@return string? code
function Client:await_session(deadline)
  while not self.closed and not (self.session and self.session.accepted) do
    if select(3, self.accepted:wait(deadline - clock.now())) == "timeout" or clock.now() > deadline then
      return nil, "timed out: " .. (self.problem or "the broker has not accepted us"), "timeout"
    end
  end
  if self.closed then return nil, "the client is closed", "closed" end
  return self.session
end

---Sends, and leaves the waiting for the outcome to the caller. It waits only for the broker.
---@package
---@param deadline number
---@param argument integer
---@param ... string the target and the message
---@return m2m.Future? outcome
---@return string id or the message
---@return string? code
function Client:post(deadline, argument, ...)
  self.last_id = self.last_id + 1
  local id = tostring(self.last_id)
  local bytes, message, code = packet.build(TYPE.SEND, argument, id, ...)
  if bytes and self.version == 1 and (#bytes > packet.MAX_SIZE[1] or select("#", ...) > 4) then
    return nil, "in version 1 a message is one payload, in a packet of 1500 bytes", "too_large"
  end
  local session
  if bytes then session, message, code = self:await_session(deadline) end
  if not session then return nil, message, code end
  local outcome = Future.new()
  session:send(bytes, id, outcome, clock.now())
  return outcome, id
end

---@private
---@param argument integer
---@param ... string the target and the message
---@return true?
---@return string? message
---@return string? code
function Client:deliver(argument, ...)
  Future.check_can_wait()
  local deadline = clock.now() + self.timeout
  local outcome, id, failure = self:post(deadline, argument, ...)
  if not outcome then return nil, id, failure end
  local done, message, code = outcome:wait(deadline - clock.now())
  if done then return true end
  if self.session then self.session:forget(id) end
  return nil, message, code
end

---@param where string
---@param target string|m2m.MmpIdentity its host is ours unless given, and its priority 1
---@return m2m.MmpIdentity
function Client:identify(where, target)
  local priority, host, name = arguments.identity(where, target, "1", self.host)
  if name == "" then check.misuse("%s: 'target' needs a name", where) end
  return { priority = priority, host = host, name = name }
end

---@param target string|m2m.MmpIdentity
---@param ... string|number|boolean the endpoint, then the other payloads
---@return true?
---@return string? message
---@return string? code
function Client:send(target, ...)
  local to = self:identify("client:send", target)
  return self:deliver(SEND.DIRECT, to.priority, to.host, to.name, arguments.payloads("client:send", ...))
end

---@param filter? string|m2m.MmpIdentity
---@param ... string|number|boolean
---@return true?
---@return string? message
---@return string? code
function Client:broadcast(filter, ...)
  local priority, host, name = arguments.identity("client:broadcast", filter, "", "")
  return self:deliver(SEND.BROADCAST, priority, host, name, arguments.payloads("client:broadcast", ...))
end

---@private
---@param ... any the argument and payloads of a QUERY
---@return integer? argument
---@return string ... the payloads, or a message and a code
function Client:ask(...)
  Future.check_can_wait()
  local deadline = clock.now() + self.timeout
  local session, message, code = self:await_session(deadline)
  if not session then return nil, message, code end
  local answer = Future.new()
  session:query(packet.build(TYPE.QUERY, ...), answer, clock.now())
  return answer:wait(deadline - clock.now())
end

---@param filter string|m2m.MmpIdentity with a name or a host
---@return m2m.MmpIdentity? identity of the match that connected first
---@return string? message
---@return string? code
function Client:query(filter)
  local priority, host, name = arguments.identity("client:query", filter, "", "")
  if host == "" and name == "" then check.misuse "client:query: 'filter' needs a name or a host" end
  local argument, first, second, third = self:ask(QUERY.CLIENT_INFO, priority, host, name)
  if not argument then return nil, first, second end
  if argument ~= QUERY.CLIENT_INFO then return nil, "no client matches", "not_found" end
  return { priority = first, host = second, name = third }
end

---@return integer? clients on the bus, this one included
---@return string? message
---@return string? code
function Client:count()
  local argument, total, code = self:ask(QUERY.CONN_NUMBER, "", "", "")
  if not argument then return nil, total, code end
  local count = types.named.i64.parse(total)
  if not count then return nil, "the broker's count is not a number", "malformed" end
  return count
end

---@param endpoint string
---@param fn? function takes the payloads after the endpoint, then the caller; nil removes it
function Client:on(endpoint, fn)
  check.argument("client:on", "endpoint", endpoint, packet.NAME)
  if fn ~= nil then check.argument("client:on", "fn", fn, check.func) end
  self.endpoints.handlers[endpoint] = fn
end

function Client:close()
  if not resources.remove(self) then return end
  local session = self.session
  self.closed, self.session = true, nil
  if session then
    session.wire:send(packet.build(TYPE.CONTERM, packet.CONTERM.CLEAN), clock.now())
    session:abandon("the client is closed", "closed")
  end
  self.link:close()
  self.alarm:set(nil)
  self.accepted:resolve()
  self.rejoined:resolve()
end

Client.__close = Client.close
check.methods(Client, "client", "send broadcast query count on close")

return Client
