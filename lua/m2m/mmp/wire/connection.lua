-- What both ends of an MMP connection do alike: framing, and SONAR. It has no I/O.

local codec = require("m2m.core").mmp
local packet = require "m2m.mmp.wire.packet"

---Where bytes go: a stream, or a test's stand-in for one.
---@class m2m.Sink
---@field write fun(self: m2m.Sink, bytes: string)
---@field backlog fun(self: m2m.Sink): integer
---@field close fun(self: m2m.Sink, drain: boolean?)

---@class m2m.MmpWire
---@field sink m2m.Sink
---@field framer userdata
---@field heard_at number when a packet last came
---@field private spoke_at number
---@field private sonar_at number
local Wire = {}
Wire.__index = Wire

local SONAR = codec.encode(packet.TYPE.SONAR, 0)

---@param sink m2m.Sink
---@param reader "broker"|"client"
---@param now number
---@param version? 1|2
---@return m2m.MmpWire
function Wire.new(sink, reader, now, version)
  return setmetatable({
    sink = sink, framer = codec.framer(reader, version), heard_at = now, spoke_at = now,
    sonar_at = -math.huge,
  }, Wire)
end

---@param bytes string
---@param now number
function Wire:send(bytes, now)
  self.spoke_at = now
  self.sink:write(bytes)
end

---Sends a SONAR, unless we just did: two ends that always answered would never stop.
---@param now number
function Wire:sonar(now)
  if now - self.sonar_at < packet.SONAR_SPACING then return end
  self.sonar_at = now
  self:send(SONAR, now)
end

---@param now number
---@return number? next_time to call this; nil if the other end has been silent too long
function Wire:keep_alive(now)
  if now >= self.heard_at + packet.SILENCE_LIMIT then return nil end
  if now >= self.spoke_at + packet.SONAR_AFTER then self:sonar(now) end
  return math.min(self.heard_at + packet.SILENCE_LIMIT, self.spoke_at + packet.SONAR_AFTER)
end

return Wire
