-- What a device asks of its server next, and what each status means for the outbox. Only 200
-- accepts data. It has no I/O, and outlives any one connection.

local columns = require "m2m.m3da.wire.columns"
local envelope = require "m2m.m3da.wire.envelope"
local log = require "m2m.base.log"
local next_batch = require "m2m.uplink.outbox.next_batch"
local timestamps = require "m2m.uplink.timestamps"

---@class m2m.M3daRequest
---@field id string for the header `batch`
---@field bytes string its payload; empty for a poll
---@field count? integer of records; nil for a poll
---@field map? m2m.ShortcutMap that its payload uses

---@class m2m.DeliveryOptions
---@field epoch string 8 random bytes, new at each start
---@field backoff m2m.Backoff
---@field compact? boolean
---@field map? m2m.ShortcutMap
---@field room? integer for a payload, on a transport with packets

---@class m2m.Delivery
---@field not_before number when the next request may leave
---@field last_problem? string nil while all is well
---@field has_reached? boolean the server has given 200
---@field polls_first? boolean a batch may be over the server's `max_size`, which a poll's reply would state
---@field server_size? integer its `max_size`, as of the latest connection on which it spoke
---@field steps integer counts each time that records were accepted or a search narrowed
---@field private outbox m2m.Outbox
---@field private options m2m.DeliveryOptions
---@field private map? m2m.ShortcutMap nil once the server has refused it
---@field private draw_id fun(): string
---@field private refused? m2m.M3daRequest got 400, and a poll must show whether it is at fault
---@field private max_count integer records in a batch
---@field private suspects integer records of the batch that was refused which have yet to get through
local Delivery = {}
Delivery.__index = Delivery

local BATCH_RECORDS, BATCH_BYTES = 1000, 64 << 10
local LARGEST_PACKET = 24000 -- what 255 parts of a text SMS carry

-- Trying again soon would not help with these.
local LASTING = {
  [400] = "it refuses even an empty poll", [401] = "it wants a password",
  [403] = "this device is not allowed", [407] = "it wants a password", [450] = "it wants encryption",
}

---@param outbox m2m.Outbox
---@param options m2m.DeliveryOptions
---@return m2m.Delivery
function Delivery.new(outbox, options)
  local count = 0
  local function draw_id()
    count = count + 1
    return envelope.BATCH_ID:pack(options.epoch, count & 0xffffffff)
  end
  return setmetatable({
    outbox = outbox, options = options, map = options.map, draw_id = draw_id, not_before = 0,
    steps = 0, max_count = BATCH_RECORDS, suspects = 0,
  }, Delivery)
end

---@return boolean
function Delivery:has_records()
  return self.outbox:has_due()
end

---@return boolean whether the next request will carry records, and not be a poll
function Delivery:next_has_records()
  return not (self.refused or self.polls_first) and self:has_records()
end

---@param problem string
---@param now number
---@param slowly? boolean
function Delivery:postpone(problem, now, slowly)
  if problem ~= self.last_problem then log.limited("m3da: %s; will try again", problem) end
  self.last_problem, self.not_before = problem, now + self.options.backoff:next(slowly)
end

---Shortcuts are left out of the count, since a batch may have to leave again without them.
---@private
---@param records string[]
---@param room integer
---@return integer count of the first records that fit the room together; at least 1
function Delivery:fit(records, room)
  local low, high, tried = 1, #records, #records
  while low < high do
    local fits = #columns.pack(table.move(records, 1, tried, 1, {}), self.options.compact) <= room
    if fits then low = tried else high = tried - 1 end
    tried = (low + high + 1) // 2
  end
  return low
end

---Halves a batch that cannot get through, or sets it aside if it is one record.
---@private
---@param count integer
---@param reason string
---@return true?
---@return string? problem
function Delivery:narrow_down(count, reason)
  if count > 1 then
    self.max_count, self.suspects = count // 2, count
    self.outbox:dissolve()
    return true
  end
  log.limited("m3da: a record is set aside in the outbox: %s", reason)
  self.max_count, self.suspects = BATCH_RECORDS, 0
  return self.outbox:set_aside(reason)
end

---@private
---@param server_size? integer
---@return m2m.M3daRequest|false|nil request false if the batch could not leave, and was disposed of
---@return string? problem
function Delivery:open_batch(server_size)
  local options = self.options
  local room = options.room or server_size or math.huge
  local id, records = next_batch(self.outbox, {
    draw_id = self.draw_id, max_count = self.max_count, max_size = BATCH_BYTES, restamp = timestamps.correct,
    fit = room < BATCH_BYTES and function(chosen) return self:fit(chosen, room) end or nil,
  })
  if not id then return nil, records end
  local count, bytes = #records, columns.pack(records, options.compact, self.map)
  -- A batch that was opened for another transport keeps its id for as long as it can leave at all.
  if #bytes <= (options.room and count > 1 and LARGEST_PACKET or room) then
    return { id = id, count = count, bytes = bytes, map = self.map }
  end
  local reason = options.room and "it does not fit a packet" or "it is over the server's max_size"
  local disposed, problem = self:narrow_down(count, reason)
  return disposed and false, problem
end

---@param now number
---@param server_size? integer the `max_size` that it has stated
---@return m2m.M3daRequest? request a poll, if there are no records; nil if the store failed
function Delivery:next_request(now, server_size)
  while self:next_has_records() do
    local request, problem = self:open_batch(server_size)
    if problem then self:postpone(problem, now) end
    if request ~= false then return request end
  end
  return { id = self.draw_id(), bytes = "" }
end

---@private
---@param batch m2m.M3daRequest
function Delivery:accept(batch)
  self.outbox:accept()
  -- If every part of a refused batch got through, it was too large, so batches grow back slowly.
  if batch.count > self.suspects and batch.count == self.max_count then
    self.max_count = math.min(self.max_count + self.max_count // 32 + 1, BATCH_RECORDS)
  end
  self.suspects = math.max(self.suspects - batch.count, 0)
end

---@param request m2m.M3daRequest
---@param status any
---@param now number
function Delivery:settle(request, status, now)
  local refused = self.refused
  self.refused, self.polls_first = status == 400 and request.count and request or nil, false
  if self.refused then return end
  if status == 451 and request.map then
    log.limited("m3da: the server lacks version %d of the shortcut map; going on without it",
      request.map.version)
    self.map = nil
    return
  elseif status ~= 200 then
    local meaning = LASTING[status] and ": " .. LASTING[status] or ""
    local shown = type(status) == "number" and status or "that is not a number"
    return self:postpone(("the server gave status %s%s"):format(shown, meaning), now, meaning ~= "")
  end
  local stored, problem = true, nil
  if refused then
    -- The server took a poll after refusing a batch, so one of its records is at fault, or its size.
    stored, problem = self:narrow_down(refused.count, "the server refused it with status 400")
  elseif request.count then
    self:accept(request)
  end
  if not stored then return self:postpone(problem, now) end
  if refused or request.count then self.steps = self.steps + 1 end
  self.last_problem, self.has_reached = nil, true
  self.options.backoff:reset()
end

return Delivery
