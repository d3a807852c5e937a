-- How long a server waits on one connection: for an envelope that is begun or owed, and for any sign
-- of life. Bytes that come or leave buy time at a least rate. It has no I/O.

---@class m2m.ServerDeadlines
---@field heard number when bytes last came, or when our last reply has had time to arrive
---@field private timeout number
---@field private deadline? number for the envelope that is begun, or is owed to us
---@field private refusals integer envelopes that have not got the peer in
local Deadlines = {}
Deadlines.__index = Deadlines

local LEAST_RATE = 100 -- bytes a second, a little under 1200 baud
local SMALL_REPLY = 1200 -- bytes that the timeout itself allows for
local STRANGER_ENVELOPES = 8 -- enough for provisioning, and a batch that is challenged

---@param timeout number
---@param now number
---@return m2m.ServerDeadlines
function Deadlines.new(timeout, now)
  return setmetatable({ timeout = timeout, heard = now, refusals = 0 }, Deadlines)
end

---Time cannot be saved up, so a peer that stalls has no more than the timeout.
---@param size integer
---@param now number
function Deadlines:note_received(size, now)
  self.heard = now
  if not self.deadline or self.refusals >= STRANGER_ENVELOPES then return end
  self.deadline = math.min(self.deadline + size / LEAST_RATE, now + self.timeout)
end

---@param is_admitted boolean the peer has passed the gate by now
function Deadlines:note_envelope(is_admitted)
  if is_admitted then self.deadline, self.refusals = nil, 0 else self.refusals = self.refusals + 1 end
end

---Buffers on the way hide how far a reply has come, so it gets all of its time at once.
---@param size integer
---@param now number
function Deadlines:note_sent(size, now)
  self.heard = size > SMALL_REPLY and now + (size - SMALL_REPLY) / LEAST_RATE or now
end

---@param is_expecting boolean an envelope is begun or owed
---@param now number
---@return number? deadline
function Deadlines:for_envelope(is_expecting, now)
  self.deadline = is_expecting and (self.deadline or math.max(now, self.heard) + self.timeout) or nil
  return self.deadline
end

return Deadlines
