-- What a device asks of its server next, and what each status means for the outbox. Only 200
-- accepts data. It has no I/O, and outlives any one connection.

local log = require "m2m.log"

---@class m2m.M3daRequest
---@field id string for the header `batch`
---@field bytes string its payload; empty for a poll
---@field count? integer of records; nil for a poll
---@field last? integer the sequence number of its last record

---@class m2m.Delivery
---@field not_before number when the next request may leave
---@field last_problem? string nil while all is well
---@field accepted integer records since this start
---@field steps integer counts each time that records were accepted or a search narrowed
---@field private outbox m2m.Outbox
---@field private backoff m2m.Backoff
---@field private draw_id fun(): string
---@field private refused? m2m.M3daRequest got 400, and a poll must show whether it is at fault
---@field private max_count integer records in a batch
---@field private suspect_until integer the last record of the batch that was refused
local Delivery = {}
Delivery.__index = Delivery

local BATCH_RECORDS, BATCH_BYTES = 1000, 64 << 10

-- Trying again soon would not help with these.
local LASTING = {
  [400] = "it refuses even an empty poll", [401] = "it wants a password",
  [403] = "this device is not allowed", [407] = "it wants a password", [450] = "it wants encryption",
}

---@param outbox m2m.Outbox
---@param epoch string 8 random bytes, new at each start
---@param backoff m2m.Backoff
---@return m2m.Delivery
function Delivery.new(outbox, epoch, backoff)
  local count = 0
  local function draw_id()
    count = count + 1
    return epoch .. string.pack(">I4", count & 0xffffffff)
  end
  return setmetatable({
    outbox = outbox, backoff = backoff, draw_id = draw_id, not_before = 0, accepted = 0, steps = 0,
    max_count = BATCH_RECORDS, suspect_until = 0,
  }, Delivery)
end

---@return boolean
function Delivery:has_records()
  return self.outbox:count() > 0
end

---@return boolean whether the next request will carry records, and not be a poll
function Delivery:next_has_records()
  return not self.refused and self:has_records()
end

---@private
---@param problem string
---@param now number
---@param slowly? boolean
function Delivery:postpone(problem, now, slowly)
  if problem ~= self.last_problem then log.limited("m3da: %s; will try again", problem) end
  self.last_problem, self.not_before = problem, now + self.backoff:next(slowly)
end

---@param now number
---@return m2m.M3daRequest? request a poll, if there are no records; nil if the store failed
function Delivery:next_request(now)
  if not self:next_has_records() then return { id = self.draw_id(), bytes = "" } end
  local batch, problem = self.outbox:batch(self.draw_id, self.max_count, BATCH_BYTES)
  if not batch then self:postpone(problem, now) end
  return batch
end

---The server took a poll after refusing a batch, so one of its records is at fault, or its size.
---@private
---@param batch m2m.M3daRequest
---@return true?
---@return string? problem
function Delivery:narrow_down(batch)
  if batch.count > 1 then
    self.max_count, self.suspect_until = batch.count // 2, batch.last
    return self.outbox:dissolve()
  end
  log.limited "m3da: the server refuses a record with status 400; it is set aside in the outbox"
  self.max_count, self.suspect_until = BATCH_RECORDS, 0
  return self.outbox:set_aside "the server refused it with status 400"
end

---@private
---@param batch m2m.M3daRequest
---@return true?
---@return string? problem
function Delivery:accept(batch)
  local removed, problem = self.outbox:accept()
  if removed then self.accepted = self.accepted + batch.count end
  -- If every part of a refused batch got through, it was too large, so batches grow back slowly.
  if batch.last > self.suspect_until and batch.count == self.max_count then
    self.max_count = math.min(self.max_count + self.max_count // 32 + 1, BATCH_RECORDS)
  end
  return removed, problem
end

---@param request m2m.M3daRequest
---@param status any
---@param now number
function Delivery:settle(request, status, now)
  local refused = self.refused
  self.refused = status == 400 and request.count and request or nil
  if self.refused then return end
  if status ~= 200 then
    local meaning = LASTING[status] and ": " .. LASTING[status] or ""
    local shown = type(status) == "number" and status or "that is not a number"
    return self:postpone(("the server gave status %s%s"):format(shown, meaning), now, meaning ~= "")
  end
  local stored, problem = true, nil
  if refused then
    stored, problem = self:narrow_down(refused)
  elseif request.count then
    stored, problem = self:accept(request)
  end
  if not stored then return self:postpone(problem, now) end
  if refused or request.count then self.steps = self.steps + 1 end
  self.last_problem = nil
  self.backoff:reset()
end

return Delivery
