-- Gives the batch of an outbox that is to leave next.

local Batch = require "m2m.uplink.outbox.batch"
local Outbox = require "m2m.uplink.outbox"

local URGENT = { now = -1, [Outbox.REPLIES] = -1 }

---The least patient policy goes first, and among equals the smallest queue, so an alarm overtakes.
---@param outbox m2m.Outbox
---@return m2m.RecordQueue[]
local function due_queues(outbox)
  local due, delays = {}, outbox.settings.delays
  for policy, queue in pairs(outbox.queues) do
    if queue.due > 0 and (policy == Outbox.REPLIES or not outbox.is_paused) then due[#due + 1] = queue end
  end
  local function delay_of(policy) return delays[policy] or URGENT[policy] or 0 end
  table.sort(due, function(a, b)
    local delay_a, delay_b = delay_of(a.policy), delay_of(b.policy)
    if delay_a ~= delay_b then return delay_a < delay_b end
    if a.size ~= b.size then return a.size < b.size end
    return a.last < b.last
  end)
  return due
end

---@class m2m.BatchShape
---@field max_count integer
---@field max_size integer
---@field fit? fun(records: m2m.StoredRecord[]): integer how many of them a new batch may have; at least 1

---@param queues m2m.RecordQueue[]
---@param max_count integer
---@param max_size number
---@return m2m.Batch?
---@return m2m.StoredRecords|string records or the message
local function choose(queues, max_count, max_size)
  local batch, message = Batch.choose(queues, max_count, max_size)
  local records
  if batch then records, message = batch:read() end
  if not (records and records[1]) then return nil, message or "its records are missing" end
  return batch, records
end

---@param outbox m2m.Outbox
---@param shape m2m.BatchShape
---@return m2m.Batch?
---@return m2m.StoredRecords|string records or the message
local function cut(outbox, shape)
  local queues, settings, max_size = due_queues(outbox), outbox.settings, shape.max_size
  -- An open batch is not dropped, so it must leave room for newer records.
  if settings.drops_oldest then max_size = math.min(max_size, settings.max_size // 2) end
  local batch, records = choose(queues, shape.max_count, max_size)
  if type(records) == "table" and shape.fit and not records.has_damage then
    local count = shape.fit(records)
    if count < #records then batch, records = choose(queues, count, max_size) end
  end
  return batch, records
end

---The open batch, or else a new one, whose id and bounds are stored but not synced. Some records must be
---due. If the disk takes no writes, the batch opens all the same: sending is what makes room.
---@param outbox m2m.Outbox
---@param shape m2m.BatchShape
---@return m2m.StoredRecord[]? records
---@return string? message
local function next_batch(outbox, shape)
  -- A push that is going to fail must not have left.
  if outbox.unconfirmed and not outbox.open_batch then outbox.database:sync() end
  if not outbox:has_due() then return nil, "the disk has failed the records that were due" end
  local batch = outbox.open_batch
  local records, message
  if batch then records, message = batch:read() else batch, records = cut(outbox, shape) end
  if not batch or type(records) ~= "table" then return nil, message or tostring(records) end
  if records.has_damage then
    message = require("m2m.uplink.outbox.losses").drop_damaged(outbox, records)
    if message then return nil, message end
    return next_batch(outbox, shape)
  end
  if not outbox.open_batch then outbox:open_as_next(batch) end
  return records
end

return next_batch
