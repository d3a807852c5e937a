-- marathon.serve: a tree on a UDP socket.

local Device = require "m2m.marathon.device"
local Socket = require "m2m.net.datagram"
local Tree = require "m2m.tree"
local address = require "m2m.net.address"
local check = require "m2m.check"
local clock = require "m2m.loop.clock"
local frame = require "m2m.marathon.frame"
local resources = require "m2m.loop.resources"
local values = require "m2m.marathon.values"

---@class m2m.MarathonServerOptions
---@field listen? string
---@field exchange? table<integer, string>
---@field serial? string
---@field identifier? string
---@field password? string
---@field max_frame? integer

---@class m2m.MarathonServer
---@field address string
---@field private device m2m.MarathonDevice
---@field private socket m2m.DatagramSocket
local Server = { __name = "m2m.marathon.server" }
Server.__index = Server

local LABEL = check.expect("UTF-8 text with no brace or colon", function(text)
  return type(text) == "string" and values.element(text)
end)
local OPTIONS = {
  listen = check.string, exchange = check.table, serial = LABEL, identifier = LABEL,
  password = frame.PASSWORD, max_frame = frame.MAX_FRAME,
}

---@param tree m2m.Tree
---@param options? m2m.MarathonServerOptions
---@return m2m.MarathonServer?
---@return string? message
---@return string? code
function Server.open(tree, options)
  check.argument("marathon.serve", "tree", tree, Tree.EXPECTED)
  options = check.options("marathon.serve", options, OPTIONS)
  local where = address.check("marathon.serve", "listen", options.listen or "", frame.ADDRESSES)
  local device = Device.new(tree, options)
  local socket, message, code, now
  socket, message, code = Socket.listen(where, function(bytes, peer)
    device:receive(bytes, peer, socket, now)
  end)
  if not socket then return nil, message, code end
  device.exchange:attach()
  socket.fast_path = device.responder
  function socket.on_batch()
    now = clock.now()
    device.responder:tick(now)
  end
  return resources.add(setmetatable({ address = socket.address, device = device, socket = socket }, Server))
end

function Server:close()
  if not resources.remove(self) then return end
  self.socket:close()
  self.device.exchange:detach()
end

Server.__close = Server.close

return Server
