-- m3da.listen: a server that takes devices' data and sends them commands.

local Connection = require "m2m.m3da.connection"
local Future = require "m2m.loop.future"
local Intake = require "m2m.m3da.intake"
local Listener = require "m2m.net.listener"
local Store = require "m2m.m3da.memory_store"
local address = require "m2m.net.address"
local bodies = require "m2m.m3da.body"
local check = require "m2m.check"
local envelope = require "m2m.m3da.envelope"
local paths = require "m2m.tree.path"
local resources = require "m2m.loop.resources"

---@class m2m.M3daServerOptions: m2m.M3daLimits
---@field on_message? fun(message: m2m.Message, caller: m2m.Caller): any, string?
---@field on_batch? fun(messages: m2m.Message[], caller: m2m.Caller): any, string?
---@field timeout? number
---@field max_connections? integer

---@class m2m.M3daServer
---@field address string
---@field timeout number
---@field settings m2m.ServerSessionOptions
---@field private listener m2m.Listener
---@field private connections table<m2m.M3daConnection, true>
---@field private by_device table<string, m2m.M3daConnection>
---@field private outcomes table<integer, m2m.Future> by ticket
---@field private closed? boolean
local Server = { __name = "m2m.m3da.server" }
Server.__index = Server

---@class m2m.Command
---@field ticket integer
---@field private outcome m2m.Future
local Command = { __name = "m2m.m3da.command" }
Command.__index = Command

local MAX_COMMAND = 4 << 20

local OPTIONS = {
  on_message = check.func, on_batch = check.func, timeout = check.period,
  max_connections = check.integer(1, 10000000),
}
for name, expectation in pairs(envelope.LIMIT_OPTIONS) do OPTIONS[name] = expectation end

---Waits for the device's Response.
---@param timeout? number
---@return string|true|nil result the Response's text, if it has any
---@return string? message
---@return string? code "refused", "expired", "closed" or "timeout"
function Command:wait(timeout)
  if timeout ~= nil then check.argument("command:wait", "timeout", timeout, check.seconds) end
  return self.outcome:wait(timeout)
end

---@param where? string
---@param options? m2m.M3daServerOptions
---@return m2m.M3daServer?
---@return string? message
---@return string? code
function Server.open(where, options)
  local own = address.check("m3da.listen", "address", where or "", envelope.ADDRESSES)
  options = check.options("m3da.listen", options, OPTIONS)
  if options.on_message and options.on_batch then
    check.misuse "m3da.listen: give 'on_message' or 'on_batch', not both"
  end
  local store = Store.new()
  local self = setmetatable({
    timeout = options.timeout or 60, connections = {}, by_device = {}, outcomes = {},
  }, Server)
  self.settings = {
    store = store, intake = Intake.new(store, options), limits = envelope.limits(options),
    on_response = function(device, response) self:take_response(device, response) end,
  }
  local listener, message, code = Listener.open(own, function(stream)
    self.connections[Connection.new(self, stream)] = true
  end, options.max_connections)
  if not listener then return nil, message, code end
  self.listener, self.address = listener, listener.address
  return resources.add(self)
end

---A device's newer connection replaces its older.
---@package
---@param connection m2m.M3daConnection
---@param device string
function Server:register(connection, device)
  if connection.device == device then return end
  if self.by_device[device] then self.by_device[device]:close() end
  if connection.device then self.by_device[connection.device] = nil end
  self.by_device[device], connection.device = connection, device
end

---@package
---@param connection m2m.M3daConnection
function Server:forget(connection)
  self.connections[connection] = nil
  if connection.device then self.by_device[connection.device] = nil end
end

---@private
---@param ticket integer
---@param ... any
function Server:conclude(ticket, ...)
  local outcome = self.outcomes[ticket]
  self.outcomes[ticket] = nil
  if outcome then outcome:resolve(...) end
end

---@private
---@param device string
---@param response m2m.Response
function Server:take_response(device, response)
  if not self.settings.store:remove_command(device, response.ticket) then return end
  if response.status == 0 then return self:conclude(response.ticket, response.data or true) end
  self:conclude(response.ticket, nil, response.data or "status " .. response.status, "refused")
end

---Queues a write or a command, and does not wait: the device may be away.
---@param device string
---@param path string
---@param body? table
---@return m2m.Command?
---@return string? message
---@return string? code
function Server:send(device, path, body)
  check.argument("server:send", "device", device, envelope.DEVICE_ID)
  paths.check("server:send", path, true)
  if body ~= nil then check.argument("server:send", "body", body, check.table) end
  if self.closed then return nil, "the server is closed", "closed" end
  local store = self.settings.store
  local ticket = store:draw_ticket()
  local bytes, problem = envelope.encode_message { path = path, ticket = ticket, body = body }
  problem = problem or body and bodies.find_problem(body)
  if problem then check.misuse("server:send: %s", problem) end
  if #bytes > MAX_COMMAND then return nil, "a command is at most 4 MiB", "too_large" end
  local added, dropped = store:add_command(device, { ticket = ticket, bytes = bytes })
  if not added then return nil, ("too many commands are waiting for %s"):format(device), "limit" end
  if dropped then self:conclude(dropped.ticket, nil, "the device never answered", "expired") end
  self.outcomes[ticket] = Future.new()
  if self.by_device[device] then self.by_device[device]:hurry() end
  return setmetatable({ ticket = ticket, outcome = self.outcomes[ticket] }, Command)
end

function Server:close()
  if not resources.remove(self) then return end
  self.closed = true
  self.listener:close()
  for connection in pairs(self.connections) do connection:close() end
  for ticket in pairs(self.outcomes) do self:conclude(ticket, nil, "the server is closed", "closed") end
end

Server.__close = Server.close
check.methods(Server, "server", "send close")

return Server
