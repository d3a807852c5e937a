-- net.listen: runs a script's handler for each connection.

local Channel = require "m2m.net.channel"
local Owner = require "m2m.loop.owner"
local Stream = require "m2m.net.script_stream"
local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local loop = require "m2m.loop"
local resources = require "m2m.loop.resources"
local serve = require "m2m.net.serve"
local spawn = require "m2m.loop.spawn"
local task = require "m2m.loop.task"

---@class m2m.StreamServer: m2m.Resource
---@field address string
---@field package loan? m2m.Loan
local Server = { __name = "m2m.net.server" }
Server.__index = Server

-- A client that connected just before a reload has this long to send its first request.
local TIME_TO_ASK = 1

---A read that waits for the peer's next words would hold the old script up, and serve them with old code.
---@param stream m2m.ScriptStream
---@param handler m2m.Task
local function retire(stream, handler)
  if not resources.is_open(stream) then return end
  local function refuse() stream:refuse_waits "the script is ending" end
  if stream.has_read then refuse() else loop.at(clock.now() + TIME_TO_ASK, refuse) end
  task.start("a connection", handler.join, handler)
end

---@param fn fun(stream: m2m.ScriptStream)
---@param stream m2m.ScriptStream
local function handle(fn, stream)
  local _ <close> = stream
  task.try("a connection's handler", fn, stream)
end

---A reload waits for every task of `task.start`, even the new script's, and a connection can last for
---days. So its handler is a task of its owner's, which counts as such a task only from `retire` on.
---@param owner m2m.Owner
---@param fn fun(stream: m2m.ScriptStream)
---@param stream m2m.ScriptStream
local function handle_for(owner, fn, stream)
  owner:call(resources.add, stream)
  local handler = spawn(handle, fn, stream)
  function stream.retire() retire(stream, handler) end
  owner:add_task(handler)
  handler:join() -- an owner that retires cancels the tasks that nothing waits for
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
    if owner then spawn(handle_for, owner, fn, stream) else spawn(handle, fn, resources.add(stream)) end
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
