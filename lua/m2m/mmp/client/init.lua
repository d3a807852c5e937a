-- mmp.connect: what a script does on the bus.

local Endpoints = require "m2m.mmp.client.endpoints"
local Future = require "m2m.loop.future"
local Membership = require "m2m.mmp.client.membership"
local address = require "m2m.net.address"
local arguments = require "m2m.mmp.client.arguments"
local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local loans = require "m2m.loop.handover"
local packet = require "m2m.mmp.wire.packet"
local resources = require "m2m.loop.resources"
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

---@class m2m.MmpClient
---@field name string
---@field host string
---@field priority string
---@field version 1|2
---@field endpoints m2m.Endpoints
---@field loan m2m.Loan of its m2m.Membership
---@field closed? boolean
---@field private timeout number
local Client = { __name = "m2m.mmp.client" }
Client.__index = Client

Client.EXPECTED = check.instance(Client, "a client from mmp.connect")

local OPTIONS = check.merge(arguments.IDENTITY, {
  token = packet.NAME, timeout = check.period, version = packet.VERSION,
})

---@param where? string
---@param options m2m.MmpClientOptions
---@return m2m.MmpClient?
---@return string? message
---@return string? code
function Client.open(where, options)
  local broker = address.check("mmp.connect", "address", where or "", packet.ADDRESSES)
  options = check.options("mmp.connect", options, OPTIONS)
  Future.check_can_wait()
  local self = setmetatable({
    name = check.argument("mmp.connect", "name", options.name, packet.NAME),
    host = options.host or uv.os_gethostname(), priority = tostring(options.priority or 1),
    timeout = options.timeout or 15, endpoints = Endpoints.new(), version = options.version or 2,
  }, Client)
  local init =
    packet.build(TYPE.INIT, packet.INIT.INIT, options.token or "", self.priority, self.host, self.name)
  local loan, message, code = loans.take {
    key = ("mmp %s@%s/%s"):format(self.name, self.host, self.priority),
    terms = self.version .. address.format(broker) .. init, fields = { endpoints = self.endpoints },
    open = function() return Membership.open(broker, init, self.version, self.endpoints) end,
  }
  if not loan then return nil, message, code end
  self.loan, self.endpoints.earlier = loan, loan:earlier() and loan:earlier().fields.endpoints
  return resources.add(self)
end

---@return m2m.Membership
function Client:membership()
  return self.loan:thing()
end

---@private
---@param deadline number
---@return m2m.MmpSession?
---@return string? message
---@return string? code
function Client:await_session(deadline)
  if self.closed then return nil, "the client is closed", "closed" end
  return self:membership():await_session(deadline)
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
  local membership = self:membership()
  membership.last_id = membership.last_id + 1
  local id = tostring(membership.last_id)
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
  local session = self:membership().session
  if session then session:forget(id) end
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
  self.closed = true
  self.endpoints:clear()
  self.loan:close()
end

Client.__close = Client.close
check.methods(Client, "client", "send broadcast query count on close")

return Client
