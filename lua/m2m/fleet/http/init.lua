-- An HTTP server: libmicrohttpd, run from our loop on the connections of one of our listeners.

local Exchange = require "m2m.fleet.http.exchange"
local binding = require "m2m.fleet.binding"
local clock = require "m2m.loop.clock"
local jobs = require "m2m.loop.jobs"
local log = require "m2m.base.log"
local loop = require "m2m.loop"
local resources = require "m2m.loop.resources"
local task = require "m2m.loop.task"
local tcp = require "m2m.net.transports.tcp"
local uv = require "luv"

---@class m2m.HttpServer
---@field address string
---@field count integer of open connections
---@field daemon userdata
---@field private handler fun(exchange: m2m.HttpExchange)
---@field private listener? m2m.Listener
---@field private poll? userdata nil once closed
---@field private connections table<integer, m2m.HttpConnection>
---@field private run_is_due? boolean
local Server = {}
Server.__index = Server

---@class m2m.HttpConnection
---@field id integer
---@field since number when it began to wait for its next request
---@field exchange? m2m.HttpExchange
---@field deadline? m2m.Timer

local MAX_CONNECTIONS = 256
local HEADER_MEMORY = 64 << 10
local HEAD_TIMEOUT = 30
-- Seconds for starting requests, after which the rest wait while devices are served.
local SLICE = 0.005

---@private
---@param connection m2m.HttpConnection
function Server:forget(connection)
  if not self.connections[connection.id] then return end
  self.connections[connection.id], self.count = nil, self.count - 1
  self:set_deadline(connection, nil)
  if connection.exchange then connection.exchange:on_end() end
end

---@param connection m2m.HttpConnection
function Server:drop(connection)
  self.daemon:drop(connection.id)
  self:forget(connection)
  self:run_soon()
end

---@param connection m2m.HttpConnection
---@param seconds? number after which it is dropped; nil while it waits for us
function Server:set_deadline(connection, seconds)
  if connection.deadline then connection.deadline:cancel() end
  connection.deadline = seconds and loop.at(clock.now() + seconds, function() self:drop(connection) end)
end

---@private
---@param connection m2m.HttpConnection
function Server:await_request(connection)
  if connection.exchange then connection.exchange:on_end() end
  connection.exchange, connection.since = nil, clock.now()
  self:set_deadline(connection, HEAD_TIMEOUT)
end

---@private
---@param exchange m2m.HttpExchange
function Server:handle(exchange)
  task.try("an HTTP request", self.handler, exchange)
  -- A body that is cut short must not look whole.
  if not exchange.answered then exchange:abort() end
end

---@private
---@param id? integer
---@param event? "head"|"body"|"drained"|"done"|"closed"
---@param ... any
---@return boolean had_event
function Server:dispatch(id, event, ...)
  local connection = self.connections[id]
  if not connection then return id ~= nil end
  if event == "head" then
    connection.exchange = Exchange.new(self, connection, ...)
    task.start("an HTTP request", self.handle, self, connection.exchange)
  elseif event == "done" then
    self:await_request(connection)
  elseif event == "closed" then
    self:forget(connection)
  else
    connection.exchange:on_progress(...)
  end
  return true
end

---@private
function Server:run()
  self.run_is_due = false
  if not self.poll then return end
  if self.daemon:run() then self:run_soon() end
  local deadline = clock.now() + SLICE
  while self:dispatch(self.daemon:event()) do
    if clock.now() > deadline then return self:run_soon() end
  end
end

---The library has to run after any change to a connection.
function Server:run_soon()
  if self.run_is_due then return end
  self.run_is_due = true
  jobs.defer(Server.run, self)
end

---Drops the connection that has waited longest with no request, or an expendable one, so that those who
---only hold connections open cannot keep others out.
---@private
---@return boolean made
function Server:make_room()
  local oldest
  for _, connection in pairs(self.connections) do
    local in_use = connection.exchange and not connection.exchange.expendable
    if not in_use and (not oldest or connection.since < oldest.since) then oldest = connection end
  end
  if oldest then self:drop(oldest) end
  return oldest ~= nil
end

---@private
---@param stream m2m.Stream
function Server:accept(stream)
  local has_room = self.count < MAX_CONNECTIONS or self:make_room()
  ---@diagnostic disable-next-line: invisible
  local id = has_room and self.daemon:adopt(stream.handle:fileno())
  stream:abort()
  if not has_room then log.limited("%s: refused a connection: there are too many", self.address) end
  self:run_soon()
  if not id then return end
  self.connections[id], self.count = { id = id }, self.count + 1
  self:await_request(self.connections[id])
end

function Server:close()
  if not resources.remove(self) then return end
  if self.listener then self.listener:close() end
  resources.close_handle(self.poll)
  self.poll = nil
  for _, connection in pairs(self.connections) do self:forget(connection) end
  self.daemon:close()
end

Server.__close = Server.close

---@param where m2m.Address
---@param tls? {certificate: string, key: string} in PEM
---@param handler fun(exchange: m2m.HttpExchange) runs as a task
---@return m2m.HttpServer?
---@return string? message
---@return string? code
function Server.open(where, tls, handler)
  local native, missing = binding "http"
  if not native then return nil, missing, "http" end
  local daemon, cause = native.start(HEADER_MEMORY, tls and tls.certificate, tls and tls.key)
  if not daemon then
    return nil, ("cannot start %s: %s"):format(tls and "HTTPS" or "HTTP", cause:match "[^\n]*"), "http"
  end
  local self = resources.add(setmetatable({
    daemon = daemon, handler = handler, connections = {}, count = 0,
    poll = resources.handle(uv.new_poll(daemon:fileno())),
  }, Server))
  local opening <close> = resources.unfinished(self)
  local scheme = tls and "https:" or "http:"
  local listener, message, code = tcp.listen(where, function(stream) self:accept(stream) end)
  if not listener then return nil, (message:gsub("tcp:", scheme, 1)), code end
  self.listener, self.address = listener, (listener.address:gsub("^tcp:", scheme))
  self.poll:start("r", function() jobs.protect(self.run, self) end)
  opening.resource = nil
  return self
end

return Server
