-- marathon.discover: finds devices, at one address or by broadcast on every interface.

local Client = require "m2m.marathon.client"
local Future = require "m2m.loop.future"
local Lock = require "m2m.loop.lock"
local address = require "m2m.net.address"
local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local codec = require("m2m.core").marathon
local frame = require "m2m.marathon.wire.frame"
local interfaces = require "m2m.net.interfaces"
local log = require "m2m.base.log"
local posix = require "m2m.sys.posix"
local random = require "m2m.loop.random"
local transports = require "m2m.net.transport"
local values = require "m2m.marathon.wire.values"

local discovery = {}

---@class m2m.DiscoveryOptions
---@field address? string
---@field port? integer for a broadcast on every interface
---@field timeout? number

---@class m2m.DiscoveredDevice
---@field address string
---@field identifier? string
---@field security? integer 0 for none, 1 for XTEA
---@field crc boolean whether it answered with one

local OPTIONS = { address = check.string, port = check.integer(1, 65535), timeout = check.period }
local INDEXES = { "2", "3" }
local EVERYONE = "255.255.255.255"
local BROADCAST_SPACING = 5
local MAX_DEVICES = 4096

local broadcasting, next_broadcast = Lock.new(), 0

---@param where string
---@param answer m2m.MarathonFrame
---@param has_crc boolean
---@return m2m.DiscoveredDevice
local function describe(where, answer, has_crc)
  local identifier, mode = values.read_element(answer.fields, 1), values.read_element(answer.fields, 2)
  local security = math.type(mode.value) == "integer" and mode.value or nil
  if security and security ~= 0 and security ~= 1 then
    log.limited("marathon: %s is in security mode %d, which is undefined and not supported",
      where, security)
  end
  return {
    address = where, identifier = type(identifier.value) == "string" and identifier.value or nil,
    security = security, crc = has_crc,
  }
end

---@param where string
---@param timeout number
---@return m2m.DiscoveredDevice[]?
---@return string? message
---@return string? code
local function ask_one(where, timeout)
  local client <close>, message, code = Client.open(where, { timeout = timeout, retries = 0 })
  if not client then return nil, message, code end
  local answer = client.requester:ask(frame.DISCOVER, INDEXES)
  return { answer and describe(client.address, answer, answer.crc) }
end

---A server on this very machine answers once for each of its addresses.
---@param found m2m.DiscoveredDevice[]
---@return m2m.OnDatagram
local function collector(found)
  local seen, own = {}, {}
  for _, interface in ipairs(interfaces.list()) do own[interface.ip] = true end
  return function(bytes, peer, socket)
    local answer, has_crc = codec.decode(bytes)
    if not (answer and answer.kind == "A" and answer.command == frame.DISCOVER and #answer.fields == 6) then
      return
    end
    local host, port = posix.peer_name(peer)
    local key = own[host] and ("%d %s"):format(port, answer.fields[3]) or peer
    if seen[key] then return end
    if #found == MAX_DEVICES then return log.limited("marathon: found over %d devices", MAX_DEVICES) end
    seen[key], found[#found + 1] = true, describe(socket.name_of(peer), answer, has_crc)
  end
end

---@param targets m2m.Peer[]
---@param timeout number
---@return m2m.DiscoveredDevice[]?
---@return string? message
---@return string? code
local function broadcast(targets, timeout)
  local turn <close> = broadcasting:queue()
  turn:wait()
  Future.new():wait(next_broadcast - clock.now())
  local found, sent, problem = {}, false, "no interface is up"
  local socket, message, code =
    transports.get("udp").bind({ scheme = "udp", host = "0.0.0.0", port = 0 }, "broadcast", collector(found))
  if not socket then return nil, message, code end
  local _ <close> = socket
  for _, target in ipairs(targets) do
    for _, crc in ipairs { true, false } do
      local request = codec.encode(1, "R", random.below(0x10000), frame.DISCOVER, INDEXES, crc)
      local failed = socket:send_now(request, target)
      sent, problem = sent or not failed, failed or problem
    end
  end
  if not sent then return nil, "cannot broadcast: " .. problem, "unreachable" end
  next_broadcast = clock.now() + BROADCAST_SPACING
  Future.new():wait(timeout)
  table.sort(found, function(a, b) return a.address < b.address end)
  return found
end

---Loopback has no broadcast that a server on 127.0.0.1 would hear.
---@param port integer
---@return m2m.Peer[]
local function every_interface(port)
  local targets = {}
  for i, interface in ipairs(interfaces.list()) do
    targets[i] = posix.peer(interface.loopback and interface.ip or EVERYONE, port, interface.ip)
  end
  return targets
end

---@param host? string
---@return boolean
local function is_subnet_broadcast(host)
  for _, interface in ipairs(interfaces.list()) do
    if host == interface.broadcast and host ~= interface.ip then return true end
  end
  return false
end

---@param options? m2m.DiscoveryOptions
---@return m2m.DiscoveredDevice[]? devices empty if none answered
---@return string? message
---@return string? code
function discovery.run(options)
  options = check.options("marathon.discover", options, OPTIONS)
  if options.address and options.port then
    check.misuse "marathon.discover: give 'address' or 'port', not both"
  end
  Future.check_can_wait()
  local timeout = options.timeout or 1
  local where = address.check("marathon.discover", "address", options.address or EVERYONE, frame.ADDRESSES)
  if where.host == EVERYONE then return broadcast(every_interface(options.port or where.port), timeout) end
  if not is_subnet_broadcast(where.host) then return ask_one(options.address, timeout) end
  return broadcast({ posix.peer(where.host, where.port) }, timeout)
end

return discovery
