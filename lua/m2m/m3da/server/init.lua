-- m3da.listen: a server that takes devices' data and sends them commands.

local Connection = require "m2m.m3da.server.connection"
local Future = require "m2m.loop.future"
local Gate = require "m2m.m3da.security.gate"
local Intake = require "m2m.m3da.server.intake"
local Store = require "m2m.m3da.server.memory_store"
local address = require "m2m.net.address"
local check = require "m2m.base.check"
local envelope = require "m2m.m3da.wire.envelope"
local loans = require "m2m.loop.handover"
local paths = require "m2m.tree.path"
local records = require "m2m.uplink.records"
local resources = require "m2m.loop.resources"
local serve = require "m2m.net.serve"
local shortcuts = require "m2m.m3da.wire.shortcuts"
local suite = require "m2m.m3da.security.suite"
local transports = require "m2m.net.transport"

---@class m2m.M3daServerOptions: m2m.M3daLimitOptions
---@field on_message? fun(message: m2m.Message, caller: m2m.Caller): any, string?
---@field on_batch? fun(messages: m2m.Message[], caller: m2m.Caller): any, string?
---@field timeout? number
---@field max_connections? integer
---@field max_packet? integer
---@field rows? boolean
---@field store? m2m.MemoryStore
---@field shortcuts? string|table
---@field credentials? table|function
---@field server_id? string
---@field senders? string[]

---@class m2m.M3daServer
---@field address string the first
---@field addresses string[]
---@field store m2m.MemoryStore
---@field settings m2m.ServerEndOptions
---@field pending integer bytes of envelopes that have not all come
---@field private loans m2m.Loan[]
---@field private station? m2m.Loan of a m2m.SmsStation
---@field private connections table<m2m.M3daConnection, true>
---@field private by_device table<string, m2m.M3daConnection>
---@field private outcomes table<integer, m2m.Future> by ticket
---@field private transfers table<string, m2m.UpdateTransfer> by device
---@field private has_packets? boolean on any of its addresses
---@field private closed? boolean
local Server = { __name = "m2m.m3da.server" }
Server.__index = Server

---@class m2m.Command
---@field ticket? integer an update has none
---@field private outcome m2m.Future
local Command = { __name = "m2m.m3da.command" }
Command.__index = Command

local MAX_COMMAND = 4 << 20
local DEFAULT_MAX_PEERS = 20000

local OPTIONS = check.merge(envelope.COMMON_OPTIONS, {
  on_message = check.func, on_batch = check.func, max_connections = check.integer(1, 10000000),
  rows = check.boolean, store = Store.EXPECTED, shortcuts = shortcuts.EXPECTED,
  credentials = check.expect("a table by device, or a function", function(credentials)
    return type(credentials) == "table" or type(credentials) == "function"
  end),
})
local UPDATE = { part_size = check.integer(1, 1 << 20) }

---Waits for the device's Response.
---@param timeout? number
---@return string|true|nil result the Response's text, if it has any
---@return string? message
---@return string? code "refused", "expired", "closed" or "timeout"
function Command:wait(timeout)
  if timeout ~= nil then check.argument("command:wait", "timeout", timeout, check.seconds) end
  return self.outcome:wait(timeout)
end

check.methods(Command, "command", "wait")

---@param options m2m.M3daServerOptions
local function check_options(options)
  if options.on_message and options.on_batch then
    check.misuse "m3da.listen: give 'on_message' or 'on_batch', not both"
  end
  for device, entry in pairs(type(options.credentials) == "table" and options.credentials or {}) do
    Gate.check_entry(("m3da.listen: credentials of '%s'"):format(device), entry)
  end
end

---@private
---@param place m2m.Address
---@param options m2m.M3daServerOptions
---@return m2m.Loan?
---@return string? message
---@return string? code
function Server:listen_on(place, options)
  if place.line then
    local open = require("m2m.m3da.sms.server").open
    local station, message, code = loans.take {
      key = serve.key_of(place), terms = tostring(self),
      open = function() return open(place, self.settings, options.senders) end,
    }
    self.station = self.station or station
    return station, message, code
  end
  if not transports.get(place.scheme).carries_datagrams then
    return serve.connections(place, function(stream) self:accept(stream) end, options.max_connections)
  end
  local peers = require("m2m.m3da.server.udp_peers").new(options.max_connections or DEFAULT_MAX_PEERS)
  return serve.connections(place, function(conversation) self:accept(conversation, peers) end)
end

---@package
---@param stream m2m.Connection
---@param peers? m2m.ServerPeers
function Server:accept(stream, peers)
  local connection = Connection.new(self, stream)
  self.connections[connection], connection.peers = true, peers
  if peers then peers:add(connection) end
end

---@param options m2m.M3daServerOptions
---@param maps table<integer, m2m.ShortcutMap>
---@return m2m.M3daServer server that listens nowhere yet
function Server.new(options, maps)
  local store = options.store or Store.new()
  local self = setmetatable({
    store = store, loans = {}, addresses = {}, connections = {}, by_device = {}, outcomes = {},
    transfers = {}, pending = 0,
  }, Server)
  self.settings = {
    store = store, intake = Intake.new(store, options), limits = envelope.limits(options), maps = maps,
    timeout = options.timeout or 60, max_packet = options.max_packet, credentials = options.credentials,
    server_id = options.server_id or suite.DEFAULT_SERVER_ID,
    on_response = function(device, response) self:take_response(device, response) end,
  }
  return resources.add(self)
end

---@param where? string|string[]
---@param options? m2m.M3daServerOptions
---@return m2m.M3daServer?
---@return string? message
---@return string? code
function Server.open(where, options)
  local places = address.check_listen("m3da.listen", where, envelope.ADDRESSES, "address")
  options = check.options("m3da.listen", options, OPTIONS)
  check_options(options)
  local maps, message, code = shortcuts.load_all("m3da.listen", options.shortcuts)
  if not maps then return nil, message, code end
  -- What a server knows of its devices outlasts a reload, as its sockets do.
  local memory = not options.store and loans.take {
    key = "store " .. serve.key_of(places[1]), terms = address.format(places[1]),
    open = function() return { store = Store.new(), close = function() end } end,
  }
  local self = Server.new(check.merge(options, { store = memory and memory:thing().store or nil }), maps)
  self.loans[1] = memory or nil
  local opening <close> = resources.unfinished(self)
  for i, place in ipairs(places) do
    local loan
    loan, message, code = self:listen_on(place, options)
    if not loan then return nil, message, code end
    self.loans[#self.loans + 1], self.addresses[i] = loan, loan:thing().address
    self.has_packets = self.has_packets or envelope.has_packets(place)
  end
  self.address, opening.resource = self.addresses[1], nil
  return self
end

---@private
---@param connection m2m.M3daConnection
function Server:detach(connection)
  if not connection.device then return end
  self.by_device[connection.device] = nil
  self.store:note_parting(connection.device, connection.deadlines.heard)
end

---A device's newer connection replaces its older.
---@package
---@param connection m2m.M3daConnection
---@param device string
function Server:register(connection, device)
  if connection.device ~= device then
    if self.by_device[device] then self.by_device[device]:close() end
    self:detach(connection)
    self.by_device[device], connection.device = connection, device
    if connection.peers then connection.peers:admit(connection) end
  end
  self.store:note_contact(device, connection)
end

---@package
---@param connection m2m.M3daConnection
function Server:forget(connection)
  self.connections[connection] = nil
  if connection.peers then connection.peers:remove(connection) end
  self:detach(connection)
end

---@package
---@param device string
---@return m2m.M3daConnection?
function Server:connection_of(device)
  return self.by_device[device]
end

---Lets a device know that commands are waiting, if it can be reached.
---@package
---@param device string
function Server:hurry(device)
  if self.by_device[device] then
    self.by_device[device]:attend()
  elseif self.station then
    self.station:thing():send_commands(device)
  end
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
  if self.store:remove_command(device, response.ticket, response) then
    self:conclude(response.ticket, envelope.outcome(response))
  end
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
  local ticket = self.store:draw_ticket(device, self.outcomes)
  local bytes, problem = envelope.encode_message { path = path, ticket = ticket, body = body }
  problem = problem or body and records.find_problem(body)
  if problem then check.misuse("server:send: %s", problem) end
  if #bytes > MAX_COMMAND then return nil, "a command is at most 4 MiB", "too_large" end
  local added, dropped = self.store:add_command(device, { ticket = ticket, bytes = bytes })
  if not added then return nil, ("too many commands are waiting for %s"):format(device), "limit" end
  if dropped then self:conclude(dropped.ticket, nil, "the device never answered", "expired") end
  self.outcomes[ticket] = Future.new()
  local command = setmetatable({ ticket = ticket, outcome = self.outcomes[ticket] }, Command)
  self:hurry(device)
  return command
end

---Takes a command off the queue. It still runs if it has left already.
---@package
---@param device string
---@param command m2m.Command
function Server:withdraw(device, command)
  self.store:remove_command(device, command.ticket)
  self:conclude(command.ticket, nil, "a later update replaced it", "cancelled")
end

---@param device string
---@param connection? m2m.M3daConnection without one, the device may use any of our addresses
---@return integer size of the parts of an update, whether or not their envelopes are signed
function Server:part_size(device, connection)
  local has_packets = self.has_packets and (not connection or connection:is_datagram())
  local room = has_packets and envelope.room(self.settings.max_packet, device, true) or nil
  return require("m2m.bundle.parts").size_for(room)
end

---Sends a package in parts and has it installed, and does not wait: the device may be away.
---@param device string
---@param package string|file* a file must stay open until the outcome
---@param options? {part_size?: integer}
---@return m2m.Command? command whose outcome is that of the install, or of the part that failed
---@return string? message
---@return string? code
function Server:update(device, package, options)
  check.argument("server:update", "device", device, envelope.DEVICE_ID)
  local source = io.type(package) == "file" and require("m2m.bundle.source").of_file(package)
    or check.argument("server:update", "package", package, check.text)
  local part_size = check.options("server:update", options, UPDATE).part_size or self:part_size(device)
  if self.transfers[device] then self.transfers[device]:cancel() end
  local outcome = Future.new()
  local transfer = require("m2m.bundle.transfer").new(self, device, source, math.tointeger(part_size))
  self.transfers[device] = transfer
  transfer:start(function(...)
    if self.transfers[device] == transfer then self.transfers[device] = nil end
    outcome:resolve(...)
  end)
  if outcome.results then return outcome:wait() end
  return setmetatable({ outcome = outcome }, Command)
end

---Asks a device by SMS to connect. It waits for the modem.
---@param device string
---@return true?
---@return string? message
---@return string? code
function Server:wake(device)
  check.argument("server:wake", "device", device, envelope.DEVICE_ID)
  if not self.station then check.misuse "server:wake: the server must listen on an sms:// address" end
  return self.station:thing():wake(device)
end

---Forgets a device's provisioned key, so that it can be provisioned again.
---@param device string
function Server:reset(device)
  self.store:forget_key(check.argument("server:reset", "device", device, envelope.DEVICE_ID))
  if self.by_device[device] then self.by_device[device]:close() end
end

function Server:close()
  if not resources.remove(self) then return end
  self.closed = true
  for _, loan in ipairs(self.loans) do loan:close() end
  for connection in pairs(self.connections) do connection:close() end
  for ticket in pairs(self.outcomes) do self:conclude(ticket, nil, "the server is closed", "closed") end
end

Server.__close = Server.close
check.methods(Server, "server", "send update wake reset close")

return Server
