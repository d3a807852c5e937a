-- A relay that the demo puts on each link, to show its bytes and to cut it.

local address = require "m2m.net.address"
local resources = require "m2m.loop.resources"
local spawn = require "m2m.loop.spawn"
local transports = require "m2m.net.transport"

---@class m2m.Tap
---@field address string use this in place of the target's
---@field seen {outward: boolean, bytes: string}[] outward is toward the target
---@field losing? boolean what the target sends goes nowhere
---@field private down? boolean
---@field private parts m2m.Resource[]
---@field private streams m2m.Stream[]
local Tap = {}
Tap.__index = Tap

local RULES = { schemes = { "tcp", "udp" }, port = 0 }

---@private
---@param outward boolean
---@param bytes string
---@return boolean passes
function Tap:note(outward, bytes)
  if self.losing and not outward then return false end
  self.seen[#self.seen + 1] = { outward = outward, bytes = bytes }
  return true
end

---@private
---@param from m2m.Stream
---@param to m2m.Stream
---@param outward boolean
function Tap:pipe(from, to, outward)
  self.streams[#self.streams + 1] = from
  from:start {
    on_data = function(_, bytes)
      if self:note(outward, bytes) then to:write(bytes) end
    end,
    on_end = function()
      from:close()
      to:close()
    end,
  }
end

---@private
---@param own m2m.Address
---@param target m2m.Address
function Tap:relay_streams(own, target)
  self.parts[1] = assert(self.transport.listen(own, function(near)
    spawn(function()
      local far = not self.down and self.transport.connect(target, 1)
      if not far then return near:abort() end
      self:pipe(near, far, true)
      self:pipe(far, near, false)
    end)
  end))
end

---@private
---@param own m2m.Address
---@param target m2m.Address
function Tap:relay_datagrams(own, target)
  local parts, server, client = self.parts, self.transport.resolve(target), nil
  parts[1] = assert(self.transport.bind(own, "serve", function(bytes, peer)
    client = peer
    if self:note(true, bytes) then parts[2]:send(bytes, server) end
  end))
  parts[2] = assert(self.transport.bind(own, "ask", function(bytes)
    if self:note(false, bytes) then parts[1]:send(bytes, client) end
  end))
end

---@param target_address string
---@return m2m.Tap
function Tap.open(target_address)
  local target = assert(address.parse(target_address, RULES))
  local own = { scheme = target.scheme, host = target.host, port = 0 }
  local self = resources.add(setmetatable({ seen = {}, parts = {}, streams = {} }, Tap))
  self.transport = transports.get(target.scheme)
  local relay = self.transport.carries_datagrams and self.relay_datagrams or self.relay_streams
  relay(self, own, target)
  self.address = self.parts[1].address
  return self
end

---@param down boolean
function Tap:set_down(down)
  self.down, self.losing = down, false
  for _, stream in ipairs(down and self.streams or {}) do stream:abort() end
end

function Tap:close()
  if not resources.remove(self) then return end
  self:set_down(true)
  for _, part in ipairs(self.parts) do part:close() end
end

return Tap
