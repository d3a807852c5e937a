-- A bad link in front of the memory transport. `chaos` is the chance of each fault, at each write.
-- Datagrams are lost, doubled and delayed. A stream is cut anywhere, and each end may or may not hear of that.

local clock = require "m2m.loop.clock"
local loop = require "m2m.loop"

local Link = {}
Link.__index = Link

--- The device's end of one connection. `inner` leads to the server.
local Pipe = {}
Pipe.__index = Pipe

local LONGEST_DELAY = 12

function Pipe:start(receiver) self.receiver = receiver end
function Pipe.peer() return "simulated" end
function Pipe.is_choked() return false end

--- Calls `arrive` once that many bytes have crossed. Each way keeps its order, but for the datagrams that are late.
function Pipe:cross(way, size, arrive, lateness)
  local link = self.link
  way.free_at = math.max(way.free_at, clock.now()) + size / link.rate + 0.002
  loop.at(way.free_at + link.delay + (lateness or 0), function()
    if not link.is_over and not way.is_void then arrive() end
  end)
end

function Pipe:cut()
  self.is_cut = true
  self.link.note "the connection is cut"
  for _, way in ipairs { self.up, self.down } do
    if self.link.dice:chance(0.5) then self:cross(way, 0, way.finish) end
  end
end

function Pipe:carry(way, bytes)
  if self.is_cut or way.is_mute then return end
  local dice, chaos = self.link.dice, self.link.chaos
  local function arrive() way.deliver(bytes) end
  self.link.trace(way == self.up and "up" or "down", bytes)
  if self.is_datagram then
    for _ = 1, dice:chance(chaos) and 0 or dice:chance(chaos) and 2 or 1 do
      self:cross(way, #bytes, arrive, dice:chance(chaos) and LONGEST_DELAY * dice:fraction() or 0)
    end
    return
  end
  local is_cut = dice:chance(chaos)
  if is_cut and dice:chance(0.7) then bytes = bytes:sub(1, dice:between(0, #bytes)) end
  if bytes ~= "" then self:cross(way, #bytes, arrive) end
  if is_cut then self:cut() end
end

function Pipe:hang_up(way)
  if not (self.is_datagram or self.is_cut or way.is_mute) then self:cross(way, 0, way.finish) end
end

function Pipe:write(bytes) self:carry(self.up, bytes) end

function Pipe:close()
  self.receiver = nil
  self:hang_up(self.up)
end

function Link.new(options)
  options.pipes = {}
  return setmetatable(options, Link)
end

function Link:wrap(inner)
  local pipe = setmetatable({ link = self, inner = inner, is_datagram = inner.is_datagram }, Pipe)
  pipe.up = { free_at = 0, deliver = function(bytes) inner:write(bytes) end, finish = function() inner:close() end }
  pipe.down = {
    free_at = 0, deliver = function(bytes) return pipe.receiver and pipe.receiver:on_data(bytes) end,
    finish = function() return pipe.receiver and pipe.receiver:on_end "cut" end,
  }
  inner:start {
    on_data = function(_, bytes) return self.dead_end ~= "server" and pipe:carry(pipe.down, bytes) end,
    on_end = function() pipe:hang_up(pipe.down) end,
  }
  pipe.up.is_mute = self.dead_end == "device"
  table.insert(self.pipes, pipe)
  return pipe
end

--- The device's transport, over one of the memory network's.
function Link:transport(inner)
  return { carries_datagrams = inner.carries_datagrams, connect = function(...)
    local connection, message, code = inner.connect(...)
    return connection and self:wrap(connection), message, code
  end }
end

--- Nothing more leaves that end until `dead_end` is cleared. What is on its way still arrives.
function Link:silence(name)
  self.dead_end = name
  for _, pipe in ipairs(name == "device" and self.pipes or {}) do pipe.up.is_mute = true end
end

--- Loses all that is on its way, as in the minutes that a restore takes.
function Link:drain()
  for _, pipe in ipairs(self.pipes) do pipe.up.is_void, pipe.down.is_void = true, true end
end

function Link:close()
  self.is_over = true
  for _, pipe in ipairs(self.pipes) do pipe.inner:close() end
end

return Link
