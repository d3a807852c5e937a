-- A TCP relay between a device and its server, which notes what passes and can lose the server's replies.

local support = require "spec.support"
local uv = require "luv"

local Relay = {}
Relay.__index = Relay

local function close(...)
  for _, handle in ipairs { ... } do
    if not handle:is_closing() then handle:close() end
  end
end

local function new_socket()
  local handle = uv.new_tcp()
  support.after_test(function() close(handle) end)
  return handle
end

function Relay:forward(from, to, direction)
  from:read_start(function(_, bytes)
    if not bytes then return close(from, to) end
    self[direction] = self[direction] .. bytes
    if direction == "sent" or not self.loses_replies then to:write(bytes) end
  end)
end

function Relay:accept(listener)
  local device, server = new_socket(), new_socket()
  listener:accept(device)
  self.sockets = { device, server }
  server:connect("127.0.0.1", tonumber(self.server:match "%d+$"), function(problem)
    if problem then return close(device, server) end
    self:forward(device, server, "sent")
    self:forward(server, device, "replied")
  end)
end

--- Devices connect to `address`. `sent` has their bytes and `replied` has the server's.
--- A test may change `server`, and set `loses_replies`.
function Relay.start(server)
  local self, listener = setmetatable({ server = server, sent = "", replied = "", sockets = {} }, Relay), new_socket()
  assert(listener:bind("127.0.0.1", 0))
  assert(listener:listen(8, function() self:accept(listener) end))
  self.address = "tcp://127.0.0.1:" .. listener:getsockname().port
  return self
end

--- Whether the server took the device's first envelope, with no provisioning and no challenge for a new nonce.
function Relay:resumed()
  local m3da = require "m2m.m3da"
  return not (assert(m3da.decode(self.sent)).header.autoreg_salt or assert(m3da.decode(self.replied)).header.challenge)
end

--- Ends the latest connection, forgets what has passed, and lets replies through again.
function Relay:reset()
  close(table.unpack(self.sockets))
  self.sent, self.replied, self.loses_replies = "", "", false
end

return Relay
