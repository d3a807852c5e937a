-- net.listen: runs a script's handler for each connection.

local Channel = require "m2m.net.channel"
local Owner = require "m2m.loop.owner"
local Stream = require "m2m.net.script_stream"
local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local loop = require "m2m.loop"
local resources = require "m2m.loop.resources"
local serve = require "m2m.net.serve"
local task = require "m2m.loop.task"

---@class m2m.StreamServer: m2m.Resource
---@field address string
---@field package loan? m2m.Loan
local Server = { __name = "m2m.net.server" }
Server.__index = Server

---One call of the script's function. Its owner retires and closes it.
---@class m2m.ConnectionHandler: m2m.Resource
---@field stream m2m.ScriptStream
---@field thread? thread until the function has ended, after which that thread does other jobs
local Handler = { __name = "m2m.net.handler" }
Handler.__index = Handler

-- A client that connected just before a reload has this long to send its first request.
local TIME_TO_ASK = 1

---A read that waits for the peer's next words would hold the old script up, and serve them with old code.
function Handler:retire()
  if not self.thread then return end
  local function refuse() self.stream:refuse_waits "the script is ending" end
  if self.stream.has_read then refuse() else loop.at(clock.now() + TIME_TO_ASK, refuse) end
end

function Handler:close()
  if self.thread then task.kill(self.thread) end
  self:__close()
end

function Handler:__close()
  self.thread = nil
  resources.remove(self)
  self.stream:close()
end

---@param handler m2m.ConnectionHandler
---@param fn fun(stream: m2m.ScriptStream)
local function run(handler, fn)
  local _ <close> = handler
  handler.thread = coroutine.running()
  fn(handler.stream)
end

---@param fn fun(stream: m2m.ScriptStream)
---@param stream m2m.ScriptStream
local function start(fn, stream)
  local handler = resources.add(setmetatable({ stream = stream }, Handler))
  task.start("a connection's handler", run, handler, fn)
end

---@param fn fun(stream: m2m.ScriptStream)
---@param max_line? integer
---@return m2m.OnConnection on_connection whose streams belong to the script that is running now
local function acceptor(fn, max_line)
  local owner = Owner.running()
  return function(connection)
    local peer = connection:peer()
    local stream = Stream.new(Channel.new(peer, connection --[[@as m2m.StreamConnection]]), max_line)
    stream.peer = peer
    if owner then owner:call(start, fn, stream) else start(fn, stream) end
  end
end

---@param where m2m.Address
---@param fn fun(stream: m2m.ScriptStream)
---@param options {max_line: integer?, max_connections: integer?}
---@return m2m.StreamServer?
---@return string? message
---@return string? code
function Server.open(where, fn, options)
  local on_connection = acceptor(fn, options.max_line)
  local loan, message, code = serve.connections(where, on_connection, options.max_connections)
  if not loan then return nil, message, code end
  return resources.add(setmetatable({ loan = loan, address = loan:thing().address }, Server))
end

---The connections that it has accepted go on.
function Server:close()
  if resources.remove(self) then self.loan:close() end
end

Server.__close = Server.close
check.methods(Server, "server", "close")

return Server
