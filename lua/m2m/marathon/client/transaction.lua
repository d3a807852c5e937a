-- One request of a MarathonTP client: when to send it again, and what answers it. It has no I/O.

local frame = require "m2m.marathon.wire.frame"

---@class m2m.MarathonTiming
---@field timeout number before the first resend; it doubles after each
---@field retries integer
---@field max_interval number after which nothing more is sent or awaited

---One form of a request. A ping that looks for the device's form has two.
---@class m2m.MarathonRequest
---@field bytes string
---@field tns integer
---@field command integer
---@field count integer of elements
---@field crc boolean

---@class m2m.MarathonTransaction
---@field deadline number when to call `poll` next
---@field attempts integer
---@field private requests m2m.MarathonRequest[]
---@field private timing m2m.MarathonTiming
---@field private limit number
local Transaction = {}
Transaction.__index = Transaction

---@param requests m2m.MarathonRequest[]
---@param timing m2m.MarathonTiming
---@param now number
---@param asked_at? number when its caller began to wait, if that was earlier
---@return m2m.MarathonTransaction
function Transaction.new(requests, timing, now, asked_at)
  return setmetatable({
    requests = requests, timing = timing, attempts = 0, deadline = now,
    limit = (asked_at or now) + timing.max_interval,
  }, Transaction)
end

---Call it at the deadline.
---@param now number
---@return m2m.MarathonRequest[]? requests to send; nil once it has failed
function Transaction:poll(now)
  if self.attempts > self.timing.retries or now >= self.limit then return nil end
  self.deadline = math.min(now + self.timing.timeout * 2 ^ self.attempts, self.limit)
  self.attempts = self.attempts + 1
  return self.requests
end

---@param answer m2m.MarathonFrame
---@return m2m.MarathonRequest? request that it answers
function Transaction:match(answer)
  local fields_each = answer.command == frame.WRITE and 1 or 3
  for _, request in ipairs(self.requests) do
    -- Discovery's transaction number is a dummy, so a device need not repeat it.
    if answer.kind == "A" and answer.command == request.command
      and (answer.tns == request.tns or answer.command == frame.DISCOVER)
      and #answer.fields == request.count * fields_each then
      return request
    end
  end
end

return Transaction
