-- modbus.serve: a tree behind Modbus, on sockets and serial lines.

local Device = require "m2m.modbus.server.device"
local Endpoint = require "m2m.modbus.server.endpoint"
local Tree = require "m2m.tree"
local address = require "m2m.net.address"
local check = require "m2m.base.check"
local framing = require "m2m.modbus.wire.framing"
local handover = require "m2m.loop.handover"
local maps = require "m2m.modbus.map"
local resources = require "m2m.loop.resources"
local serve = require "m2m.net.serve"

---@class m2m.ModbusServerOptions: m2m.ModbusMapOptions
---@field listen? string|string[]
---@field device? integer
---@field framing? "tcp"|"rtu"
---@field echo? boolean
---@field max_connections? integer

---@class m2m.ModbusServer: m2m.Resource
---@field address string the first
---@field addresses string[]
---@field private device m2m.ModbusDevice
---@field private loans m2m.Loan[]
local Server = { __name = "m2m.modbus.server" }
Server.__index = Server

local WHERE = "modbus.serve"
local OPTIONS = check.merge(maps.OPTIONS, framing.OPTIONS, {
  listen = address.ONE_OR_MORE, device = check.integer(1, 255), max_connections = check.integer(1, 10000),
})
local MAX_CONNECTIONS = 256

---@param node? m2m.Node
---@param entry m2m.ModbusEntry
---@return string? problem
local function find_mismatch(node, entry)
  if not node then return ("'%s' is not in the tree"):format(entry.name) end
  if node.kind == "mount" then return nil end
  if node.kind == "branch" or node.options.command then
    return ("'%s' is not a variable"):format(entry.name)
  end
  if node.type and (node.type.name == "string") ~= (entry.type == "string") then
    return ("'%s' is of type %s, and cannot be served as %s"):format(entry.name, node.type.name, entry.type)
  end
end

---Only different bits of one value may share registers.
---@param entry m2m.ModbusEntry
---@param other m2m.ModbusEntry
---@return boolean
local function can_share(entry, other)
  if not (entry.bit and other.bit) or entry.bit == other.bit then return false end
  return entry.address == other.address and entry.type == other.type and entry.order == other.order
end

---@return fun(entry: m2m.ModbusEntry): string? find_overlap with the entries that it has passed
function Server.overlap_finder()
  local users = {}
  return function(entry)
    for at = entry.address, entry.address + entry.count - 1 do
      for _, other in ipairs(users[entry.area .. at] or {}) do
        if not can_share(entry, other) then return ("'%s' overlaps '%s'"):format(entry.name, other.name) end
      end
    end
    for at = entry.address, entry.address + entry.count - 1 do
      users[entry.area .. at] = { entry, table.unpack(users[entry.area .. at] or {}) }
    end
  end
end

---As `open`, for entries that have been checked. May wait.
---@param tree m2m.Tree
---@param entries m2m.ModbusEntry[]
---@param options m2m.ModbusServerOptions
---@return m2m.ModbusServer?
---@return string? message
---@return string? code
function Server.start(tree, entries, options)
  local places = address.check_listen(WHERE, options.listen, framing.ADDRESSES)
  local device = Device.new(tree, options.device or 1, entries)
  local self = resources.add(setmetatable({ device = device, loans = {}, addresses = {} }, Server))
  local opening <close> = resources.unfinished(self)
  for i, where in ipairs(places) do
    local chosen = framing.choose(WHERE, where, options)
    local loan, message, code = handover.take {
      key = serve.key_of(where),
      terms = ("modbus server %s %s"):format(address.format(where), framing.terms(chosen)),
      fields = { device = device, max_connections = options.max_connections or MAX_CONNECTIONS },
      open = function() return Endpoint.open(where, chosen) end,
    }
    if not loan then return nil, message, code end
    self.loans[i], self.addresses[i] = loan, loan:thing().address
  end
  self.address, opening.resource = self.addresses[1], nil
  return self
end

---@param tree m2m.Tree
---@param options m2m.ModbusServerOptions
---@return m2m.ModbusServer?
---@return string? message
---@return string? code
function Server.open(tree, options)
  check.argument(WHERE, "tree", tree, Tree.EXPECTED)
  options = check.options(WHERE, options, OPTIONS)
  local find_overlap = Server.overlap_finder()
  local entries, message, code = maps.load_or_warn(WHERE, options, function(entry)
    -- A leaf named Voltage is in a file as a manual's word would be, and so became `voltage`.
    if entry.label and not tree:find(entry.name) and tree:find(entry.label) then entry.name = entry.label end
    return find_mismatch(tree:find(entry.name), entry) or find_overlap(entry)
  end)
  if not entries then return nil, message, code end
  return Server.start(tree, entries, options)
end

function Server:close()
  if not resources.remove(self) then return end
  for _, loan in ipairs(self.loans) do loan:close() end
  self.device:close()
end

Server.__close = Server.close
check.methods(Server, "server", "close")

return Server
