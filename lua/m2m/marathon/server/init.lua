-- marathon.serve: a tree on UDP sockets and serial lines.

local Device = require "m2m.marathon.server.requests"
local Tree = require "m2m.tree"
local address = require "m2m.net.address"
local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local frame = require "m2m.marathon.wire.frame"
local loans = require "m2m.loop.handover"
local log = require "m2m.base.log"
local resources = require "m2m.loop.resources"
local serve = require "m2m.net.serve"
local values = require "m2m.marathon.wire.values"

---@class m2m.MarathonServerOptions
---@field listen? string|string[]
---@field exchange? table<integer, string|table>
---@field serial? string
---@field identifier? string
---@field password? string
---@field crc? boolean whether frames must have one
---@field max_frame? integer

---@class m2m.MarathonServer
---@field address string the first
---@field addresses string[]
---@field device m2m.MarathonDevice
---@field private transports m2m.Loan[]
local Server = { __name = "m2m.marathon.server" }
Server.__index = Server

local LABEL = check.expect("UTF-8 text with no brace or colon", function(text)
  return type(text) == "string" and values.element(text)
end)
local OPTIONS = {
  listen = address.ONE_OR_MORE, exchange = check.table, serial = LABEL, identifier = LABEL,
  password = frame.PASSWORD, max_frame = frame.MAX_FRAME, crc = check.boolean,
}

---@param device m2m.MarathonDevice
---@param where m2m.Address
---@return m2m.Loan?
---@return string? message
---@return string? code
local function serve_udp(device, where)
  local now
  local function on_batch()
    now = clock.now()
    device.responder:tick(now)
  end
  return serve.datagrams(where, function(bytes, peer, socket) device:serve(bytes, peer, socket, now) end,
    { on_batch = on_batch, fast_path = device.responder, in_tasks = true })
end

---@param device m2m.MarathonDevice
---@param where m2m.Address
---@return m2m.Loan?
---@return string? message
---@return string? code
local function serve_line(device, where)
  local name = address.format(where)
  local options = {
    encrypted = device.encrypted, serving = true,
    on_frame = function(bytes, line)
      device.responder:tick(clock.now())
      device:receive(bytes, where.path, line, clock.now())
    end,
    on_noise = function()
      device.responder:count "failed"
      log.limited("marathon: skipped noise, or a frame that is damaged%s, on %s",
        device.encrypted and ", clear or badly padded" or "", name)
    end,
  }
  return loans.take {
    key = serve.key_of(where), terms = ("serving %s %s"):format(name, device.encrypted),
    fields = { options = options },
    open = function() return require("m2m.marathon.wire.serial").open(where, options) end,
  }
end

---@param tree m2m.Tree
---@param options? m2m.MarathonServerOptions
---@return m2m.MarathonServer?
---@return string? message
---@return string? code
function Server.open(tree, options)
  check.argument("marathon.serve", "tree", tree, Tree.EXPECTED)
  options = check.options("marathon.serve", options, OPTIONS)
  local places = address.check_listen("marathon.serve", options.listen, frame.ADDRESSES)
  for _, place in ipairs(places) do
    frame.check_binary("marathon.serve", place, options.password or options.crc)
  end
  local device = Device.new(tree, options)
  local self = resources.add(setmetatable({ device = device, transports = {}, addresses = {} }, Server))
  local opening <close> = resources.unfinished(self)
  device.exchange:attach()
  for i, place in ipairs(places) do
    local transport, message, code = (place.line and serve_line or serve_udp)(device, place)
    if not transport then return nil, message, code end
    self.transports[i], self.addresses[i] = transport, transport:thing().address
    -- A write that the script before this one ran must not run again when it is repeated.
    local earlier = transport:earlier()
    device.recent_writes = earlier and earlier.memory or device.recent_writes
    transport.wish.memory = device.recent_writes
  end
  self.address, opening.resource = self.addresses[1], nil
  return self
end

function Server:close()
  if not resources.remove(self) then return end
  for _, transport in ipairs(self.transports) do transport:close() end
  self.device.exchange:detach()
end

Server.__close = Server.close
check.methods(Server, "server", "close")

return Server
