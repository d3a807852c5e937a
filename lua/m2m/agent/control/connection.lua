-- The agent's end of one connection to the control socket. Both ends send Bysant maps.
--   From the client: {name, request}, one at a time; and {interrupt}.
--   From the agent: {result} or {message, code} for each request; and {output} at any time.

local bysant = require "m2m.bysant"
local control = require "m2m.agent.control"
local failure = require "m2m.net.failure"
local log = require "m2m.base.log"
local posix = require "m2m.sys.posix"
local spawn = require "m2m.loop.spawn"
local task = require "m2m.loop.task"

---Lasts for the connection. Handlers may keep what they like in it.
---@class m2m.ControlSession
---@field tell fun(output: string) sends text to the client, ahead of any result
---@field backlog fun(): integer bytes that the client has yet to take
---@field on_interrupt? fun() called if the client interrupts this request, or leaves; must not wait

---@class m2m.ControlConnection: m2m.Receiver
---@field private owner m2m.Control
---@field private stream? m2m.Stream nil once closed
---@field private decoder m2m.BysantDecoder
---@field private session m2m.ControlSession
---@field private busy? boolean
local Connection = {}
Connection.__index = Connection

local MAX_CONNECTIONS = 16
local MAX_BACKLOG = 1 << 20
local REQUEST_LIMITS = { max_size = control.MAX_REQUEST, max_values = 100000 }
local ROOT = 0

---@private
---@param message table
function Connection:send(message)
  if self.stream then self.stream:write(bysant.encode(message)) end
end

---@private
function Connection:interrupt()
  local on_interrupt = self.session.on_interrupt
  self.session.on_interrupt = nil
  if on_interrupt then on_interrupt() end
end

---@param drain? boolean
function Connection:close(drain)
  local stream = self.stream
  if not stream then return end
  self.stream, self.owner.connections[self] = nil, nil
  stream:close(drain)
  self:interrupt()
end

---@private
---@param message string
---@param code string
function Connection:refuse(message, code)
  self:send { message = message, code = code }
  self:close(true)
end

---@private
---@param name string
---@param request any
function Connection:answer(name, request)
  local handler = self.owner.handlers[name]
  local result, message, code = nil, ("this agent does not take '%s'"):format(name), "unknown"
  if handler then result, message, code = task.ask("a control request", handler, request, self.session) end
  self.busy, self.session.on_interrupt = false, nil
  local sent, problem = pcall(self.send, self, { result = result, message = message, code = code })
  if not sent then self:send { message = ("cannot send the result: %s"):format(problem), code = "failed" } end
end

---@private
---@param message any
function Connection:take(message)
  if type(message) ~= "table" then message = {} end
  if message.interrupt then return self:interrupt() end
  if type(message.name) ~= "string" then return self:refuse("the request has no name", "malformed") end
  if self.busy then return self:refuse("the last request is still running", "busy") end
  self.busy = true
  spawn(self.answer, self, message.name, message.request)
end

---@param bytes string
function Connection:on_data(bytes)
  self.decoder:feed(bytes)
  while self.stream do
    local message, problem, code = self.decoder:next()
    if problem then return self:refuse("bad request: " .. problem, code) end
    if message == nil then return end
    self:take(message)
  end
end

function Connection:on_end()
  self:close()
end

---@param owner m2m.Control
---@param stream m2m.Stream
local function serve(owner, stream)
  local self = setmetatable({
    owner = owner, stream = stream, decoder = bysant.decoder(REQUEST_LIMITS),
  }, Connection)
  self.session = {
    tell = function(output) self:send { output = output } end,
    backlog = function() return self.stream and self.stream:backlog() or 0 end,
  }
  stream.max_backlog = MAX_BACKLOG
  stream:start(self)
  stream:let_loop_end()
  local others = 0
  for _ in pairs(owner.connections) do others = others + 1 end
  owner.connections[self] = true
  if others >= MAX_CONNECTIONS then
    self:refuse(("the agent has %d control connections already"):format(others), "limit")
  end
end

---@param owner m2m.Control
---@param cause? string
function Connection.accept(owner, cause)
  if cause then return log.limited("control: cannot accept a connection: %s", (failure.explain(cause))) end
  local stream, handle = require("m2m.net.transports.unix").new_stream()
  if not owner.handle:accept(handle) then return stream:abort() end
  local user, is_own = posix.unix_user(handle:fileno())
  if user == ROOT or user and is_own then return serve(owner, stream) end
  log.limited("control: refused a connection from user %s", user)
  stream:abort()
end

return Connection
