-- Which of an outbox's records leave together: a span from each of some queues.

local read = require "m2m.uplink.outbox.read"

---@class m2m.StoredRecord
---@field queue m2m.RecordQueue
---@field sequence integer
---@field bytes string
---@field clock? integer the belief that it was stamped under, before the clock was set
---@field run? integer
---@field is_damaged? boolean
---@field size? integer that it had, if it is damaged and may have lost a piece

---@class m2m.StoredRecords
---@field has_damage? boolean
---@field [integer] m2m.StoredRecord

---@class m2m.Batch
---@field id? string
---@field is_synced? boolean its id and bounds are known to be on the disk
---@field needs_sync? boolean its server may not know it again
---@field later_marks? m2m.Marks the server's, which may reach past it, to be applied once it is accepted
---@field [integer] m2m.Span in the order of its records
local Batch = {}
Batch.__index = Batch

---@param queues m2m.RecordQueue[] the most urgent first
---@param max_count integer
---@param max_size number the first record is taken whatever its size
---@return m2m.Batch?
---@return string? message
---@return string? code
function Batch.choose(queues, max_count, max_size)
  local self, count, size = setmetatable({}, Batch), 0, 0
  for _, queue in ipairs(queues) do
    local rows, message, code = queue:sizes(queue.done, queue.released, max_count - count)
    if not rows then return nil, message, code end
    local span = queue:span(queue.done)
    for _, row in ipairs(rows) do
      size = size + row[2] + queue.OVERHEAD
      if size > max_size and count > 0 then break end
      queue:extend(span, row[1], row[2])
      count = count + 1
    end
    if span.count > 0 then self[#self + 1] = span end
  end
  return self
end

---@return string bounds as they are stored
function Batch:bounds()
  local parts = {}
  for i, span in ipairs(self) do parts[i] = ("%d:%d"):format(span.queue.id, span.last) end
  return table.concat(parts, " ")
end

---Its records count as released, even if that had not been stored.
---@param id string
---@param bounds string
---@param queues table<string, m2m.RecordQueue>
---@return m2m.Batch? batch also nil if none of its records is left
---@return string? message
---@return string? code
function Batch.restore(id, bounds, queues)
  local self, by_id = setmetatable({ id = id }, Batch), {}
  for _, queue in pairs(queues) do by_id[queue.id] = queue end
  for queue_id, last in bounds:gmatch "(%d+):(%d+)" do
    local queue = by_id[tonumber(queue_id)]
    local rows, message, code = {}, nil, nil
    if queue then rows, message, code = queue:sizes(0, tonumber(last), -1) end
    if not rows then return nil, message, code end
    if rows[1] then
      by_id[queue.id] = nil -- damage may have named it twice
      local span = queue:span(0)
      queue.released = math.max(queue.released, rows[#rows][1])
      for _, row in ipairs(rows) do queue:extend(span, row[1], row[2]) end
      queue.due, self[#self + 1] = math.max(queue.due, span.count), span
    end
  end
  return self[1] and self
end

---@param queue m2m.RecordQueue
---@return integer sequence that the queue's records which are not in this batch come after
function Batch:end_in(queue)
  for _, span in ipairs(self) do
    if span.queue == queue then return span.last end
  end
  return queue.done
end

---@return m2m.StoredRecords? records
---@return string? message
---@return string? code
function Batch:read()
  local records = {}
  for _, span in ipairs(self) do
    local is_read, message, code = read(span.queue, span.after, span.last, records)
    if not is_read then return nil, message, code end
  end
  return records
end

return Batch
