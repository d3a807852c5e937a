-- m2m.net: sockets and serial lines for scripts.

local Channel = require "m2m.net.channel"
local Future = require "m2m.loop.future"
local Owner = require "m2m.loop.owner"
local Stream = require "m2m.net.script_stream"
local address = require "m2m.net.address"
local check = require "m2m.base.check"
local resources = require "m2m.loop.resources"
local transports = require "m2m.net.transport"

local net = {}

local TIME_TO_CONNECT = 10
-- A peer that loses power closes nothing, and a script that only reads would wait on it for ever.
local KEEPALIVE = 600

---@param ... string
---@return m2m.AddressRules
local function rules_for(...)
  return { schemes = { ... }, port = 5000, needs_port = true, takes_alike = true }
end

local TO_CONNECT, TO_LISTEN = rules_for("tcp", "unix", "serial"), rules_for("tcp", "unix")
local TO_BIND = rules_for "udp"

local CONNECT_OPTIONS = { timeout = check.period, max_line = Stream.MAX_LINE }
local LISTEN_OPTIONS = { max_connections = check.integer(1, 1 << 30), max_line = Stream.MAX_LINE }
local DATAGRAM_OPTIONS = { broadcast = check.boolean }

---@param where m2m.Address
---@param options {timeout: number?, max_line: integer?}
---@return m2m.ScriptStream?
---@return string? message
---@return string? code
local function open_stream(where, options)
  if where.line then
    return require("m2m.net.serial_line").attach(Stream.new(nil, options.max_line), where)
  end
  Future.check_can_wait()
  local transport = transports.get(where.scheme)
  local connection, message, code = transport.connect(where, options.timeout or TIME_TO_CONNECT)
  if not connection then return nil, message, code end
  ---@cast connection m2m.StreamConnection
  if connection.keep_alive then connection:keep_alive(KEEPALIVE) end
  local channel = Channel.new(address.format(where), connection)
  return (Stream.new(channel, options.max_line))
end

---@param text string
---@param options? {timeout: number?, max_line: integer?}
---@return m2m.ScriptStream?
---@return string? message
---@return string? code
function net.connect(text, options)
  local where = address.check("net.connect", "address", text, TO_CONNECT)
  local stream, message, code = open_stream(where, check.options("net.connect", options, CONNECT_OPTIONS))
  if not stream then return nil, message, code end
  stream.peer = address.format(where)
  return resources.add(stream)
end

---@param text string
---@param fn fun(stream: m2m.ScriptStream)
---@param options? {max_connections: integer?, max_line: integer?}
---@return m2m.StreamServer?
---@return string? message
---@return string? code
function net.listen(text, fn, options)
  local where = address.check("net.listen", "address", text, TO_LISTEN)
  check.argument("net.listen", "fn", fn, check.func)
  return require("m2m.net.server").open(where, fn, check.options("net.listen", options, LISTEN_OPTIONS))
end

---@param text string our own end
---@param options? {broadcast: boolean?}
---@return m2m.DatagramSocket?
---@return string? message
---@return string? code
function net.datagram(text, options)
  local where = address.check("net.datagram", "address", text, TO_BIND)
  options = check.options("net.datagram", options, DATAGRAM_OPTIONS)
  return require("m2m.net.datagram").open(where, options.broadcast)
end

return Owner.per_script(net)
