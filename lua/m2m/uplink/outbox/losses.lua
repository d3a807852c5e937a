-- Takes out of an outbox the records that the disk has failed.

local Batch = require "m2m.uplink.outbox.batch"
local log = require "m2m.base.log"

local losses = {}

---Drops those whose checksums are wrong. The open batch keeps its id, and the rest of its records.
---@param outbox m2m.Outbox
---@param records m2m.StoredRecord[]
---@return string? problem
function losses.drop_damaged(outbox, records)
  local spans, statements = {}, {}
  for _, record in ipairs(records) do
    if record.is_damaged then
      local span = record.queue:span_of(record)
      spans[#spans + 1], statements[#spans + 1] = span, record.queue:deleting(span.after, span.last)
    end
  end
  local saved, problem = outbox:save(statements, #spans, #spans)
  if not saved then return problem end
  for _, span in ipairs(spans) do span.queue:subtract(span) end
  log.warn("damaged records are dropped from the outbox: %d", #spans)
  local batch = outbox.open_batch
  if batch then outbox.open_batch, problem = Batch.restore(batch.id, batch:bounds(), outbox.queues) end
  if batch and not outbox.open_batch then outbox:save() end
  outbox:note_progress()
  return problem
end

---@param queue m2m.RecordQueue
---@param first integer
---@return integer count of the records from that one on, which the queue now ends before
local function shorten(queue, first)
  local span = queue:span(first - 1)
  local rows = queue:sizes(span.after, queue.last, -1)
  for _, row in ipairs(rows or {}) do queue:extend(span, row[1], row[2]) end
  queue:subtract(span)
  queue.last, queue.released = span.after, math.min(queue.released, span.after)
  return span.count
end

---Takes back the pushes whose sync has failed. Reports that were stored among them count as dropped.
---No record is admitted until they are deleted, so ending each queue before them keeps them from leaving.
---@param outbox m2m.Outbox
---@param unconfirmed m2m.Unconfirmed
function losses.withdraw(outbox, unconfirmed)
  local deletions, count = {}, 0
  for queue, first in pairs(unconfirmed.firsts) do
    deletions[#deletions + 1] = queue:deleting(first - 1, queue.last)
    count = count + shorten(queue, first)
    if queue.due == queue.count then queue:release() end
    if outbox.on_change then outbox.on_change(queue) end
  end
  outbox.refused = outbox.refused + unconfirmed.count
  outbox.dropped = outbox.dropped + math.max(0, count - unconfirmed.count)
  if not outbox:save { table.unpack(deletions) } then outbox.database:revert(deletions) end
  outbox:note_progress()
end

return losses
