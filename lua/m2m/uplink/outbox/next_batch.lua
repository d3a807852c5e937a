-- Gives the batch of an outbox that is to leave next.

local Batch = require "m2m.uplink.outbox.batch"
local Outbox = require "m2m.uplink.outbox"
local log = require "m2m.base.log"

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
    return a.size < b.size or a.size == b.size and a.last < b.last
  end)
  return due
end

---@class m2m.BatchShape
---@field draw_id fun(): string
---@field max_count integer
---@field max_size integer
---@field restamp fun(bytes: string, correction: integer): string
---@field fit? fun(records: string[]): integer how many of them a new batch may have; at least 1

---A batch is on the disk before it leaves, so that the same records never leave under two ids. If
---the disk takes no writes, it leaves all the same: sending is what makes room.
---@param outbox m2m.Outbox
---@param shape m2m.BatchShape
---@param read fun(batch: m2m.Batch): string[]?, string?
---@return string[]? records
---@return string? message
local function begin_batch(outbox, shape, read)
  local queues, settings = due_queues(outbox), outbox.settings
  -- An open batch is not dropped, so it must leave room for newer records.
  local max_size = math.min(shape.max_size, settings.drops_oldest and settings.max_size // 2 or math.huge)
  local batch, message = Batch.choose(queues, shape.max_count, max_size)
  local records
  if batch then records, message = read(batch) end
  local count = records and shape.fit and shape.fit(records)
  if count and count < #records then
    records = table.move(records, 1, count, 1, {})
    batch, message = Batch.choose(queues, count, max_size)
  end
  if not (batch and records and records[1]) then return nil, message or "its records are missing" end
  batch.id, outbox.open_batch = shape.draw_id(), batch
  local saved, problem = outbox:save()
  if saved then saved, problem = outbox.database:sync() end
  if not saved then log.limited("a restart now would send records twice: %s", problem) end
  return records
end

---The open batch, or else a new one. Some records must be due.
---@param outbox m2m.Outbox
---@param shape m2m.BatchShape
---@return string? id
---@return string[]|string records or the message
return function(outbox, shape)
  local corrections = outbox.clocks.corrections
  local function read(batch)
    return batch:read(function(bytes, belief)
      return corrections[belief] and shape.restamp(bytes, corrections[belief]) or bytes
    end)
  end
  outbox.clocks:learn()
  local records, message
  if outbox.open_batch then
    records, message = read(outbox.open_batch)
  else
    records, message = begin_batch(outbox, shape, read)
  end
  return records and outbox.open_batch.id, records or message
end
