-- A command's end of the control socket. agent/control/connection.lua describes the messages.

local Future = require "m2m.loop.future"
local Queue = require "m2m.base.queue"
local bysant = require "m2m.bysant"
local clock = require "m2m.loop.clock"
local control = require "m2m.agent.control"
local failure = require "m2m.net.failure"
local posix = require "m2m.sys.posix"
local resources = require "m2m.loop.resources"
local uv = require "luv"

---@class m2m.RemoteConnection: m2m.Receiver
---@field directory string
---@field on_output? fun(output: string) called from `ask` and `poll`
---@field private stream m2m.Stream
---@field private decoder m2m.BysantDecoder
---@field private inbox m2m.Queue
---@field private arrival m2m.Future
---@field private ending? {message: string, code: string} stands for every answer from now on
local Connection = {}
Connection.__index = Connection

local NOBODY_LISTENS = { ENOENT = true, ENOTDIR = true, ECONNREFUSED = true }

---@param directory string
---@return m2m.RemoteConnection?
---@return string? message
---@return string? code
function Connection.open(directory)
  local socket, errno = posix.unix_connect(directory, control.SOCKET)
  if not socket then
    local name = select(2, uv.translate_sys_error(errno))
    if NOBODY_LISTENS[name] then return nil, ("no agent is running in %s"):format(directory), "absent" end
    if name == "EAGAIN" then return nil, ("the agent in %s does not answer"):format(directory), "timeout" end
    local words, code = failure.explain(errno)
    return nil, ("cannot reach the agent in %s: %s"):format(directory, words), code
  end
  local stream, handle = require("m2m.net.transports.unix").new_stream()
  handle:open(socket:fileno())
  socket:disown()
  local self = setmetatable({
    directory = directory, stream = stream, decoder = bysant.decoder(), inbox = Queue.new(),
    arrival = Future.new(),
  }, Connection)
  stream:start(self)
  return resources.add(self)
end

---@private
---@param message string
---@param code string
function Connection:finish(message, code)
  self.ending = self.ending or { message = message, code = code }
  resources.remove(self)
  self.stream:abort()
  self.arrival:resolve(true)
end

function Connection:close()
  self:finish("the connection is closed", "closed")
end

Connection.__close = Connection.close

function Connection:on_end()
  self:finish("the agent closed the connection", "closed")
end

---@param bytes string
function Connection:on_data(bytes)
  self.decoder:feed(bytes)
  while true do
    local message, problem, code = self.decoder:next()
    if message == nil and not problem then return end
    if type(message) ~= "table" then
      return self:finish("bad answer from the agent: " .. (problem or "it is no map"), code or "malformed")
    end
    self.inbox:push(message)
    self.stream:set_paused(true) -- until the inbox is empty, so that a slow reader slows the agent's output
    self.arrival:resolve(true)
  end
end

---Passes on the output that has come, without waiting.
---@return {result: any, message: string?, code: string?}? answer if one has come, or none ever will
function Connection:poll()
  for message in self.inbox.pop, self.inbox do
    if not message.output then return message end
    if self.on_output then self.on_output(tostring(message.output)) end
  end
  self.stream:set_paused(false)
  return self.ending
end

---After a timeout the connection is closed, so that no late answer is taken for another's.
---@param name string
---@param request? any
---@param timeout? number
---@return any result
---@return string? message
---@return string? code
function Connection:ask(name, request, timeout)
  local bytes = bysant.encode { name = name, request = request }
  if #bytes > control.MAX_REQUEST then
    return nil, ("a request is at most %d bytes"):format(control.MAX_REQUEST), "limit"
  end
  local deadline = timeout and clock.now() + timeout
  self.stream:write(bytes)
  local answer = self:poll()
  while not answer do
    self.arrival = Future.new()
    local left = deadline and deadline - clock.now()
    if left and left <= 0 or not self.arrival:wait(left) then
      self:finish("the agent did not answer in time", "timeout")
    end
    answer = self:poll()
  end
  if answer.result ~= nil then return answer.result end
  return nil, tostring(answer.message), answer.code
end

---Asks the agent to give up the request that is running. Its answer still comes.
function Connection:interrupt()
  self.stream:write(bysant.encode { interrupt = true })
end

return Connection
