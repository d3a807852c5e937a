-- How many bytes a batch may have on a stream, so that it is answered within a few seconds. A cut then
-- costs little, and an alarm waits for one short batch at most.

---@class m2m.Pace
---@field size integer bytes on the wire
---@field private latency number seconds of each exchange that do not depend on its size
---@field private last_size? integer with the next, the exchange before
---@field private last_seconds number
local Pace = {}
Pace.__index = Pace

-- The first takes 7 s at 9,600 bit/s.
local FIRST, LEAST, MOST = 8 << 10, 256, 64 << 10
local SECONDS, MAX_GROWTH = 4, 4
-- So that waiting for answers takes a quarter of the link's time at most.
local LATENCIES = 4

---@return m2m.Pace
function Pace.new()
  return setmetatable({ size = FIRST, latency = 0, last_seconds = 0 }, Pace)
end

---Two exchanges of unlike size tell a narrow link from a distant or busy server, which smaller batches
---would not help.
---@private
---@param size integer
---@param seconds number
function Pace:estimate_latency(size, seconds)
  local other, other_seconds = self.last_size, self.last_seconds
  self.last_size, self.last_seconds = size, seconds
  if not other or math.max(size, other) < 1.5 * math.min(size, other) then return end
  local per_byte = math.max((seconds - other_seconds) / (size - other), 0)
  self.latency = math.max(math.min(seconds - per_byte * size, other_seconds), 0)
end

---@param size integer of a batch that was answered
---@param seconds number that this took
function Pace:note_answer(size, seconds)
  self:estimate_latency(size, seconds)
  local wanted = math.max(SECONDS, LATENCIES * self.latency)
  local fitting = size * math.min(wanted / math.max(seconds, 0.001), MAX_GROWTH)
  -- A small batch that was quick says nothing against a larger one.
  if seconds < wanted then fitting = math.max(fitting, self.size) end
  self.size = math.floor(math.min(math.max(fitting, LEAST), MOST))
end

---@param size integer of a batch whose connection ended with no answer
function Pace:note_loss(size)
  self.size = math.max(math.min(self.size, math.max(size, self.size // 2)) // 2, LEAST)
end

return Pace
