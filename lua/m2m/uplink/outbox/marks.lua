-- Marks: how far each queue has been delivered, as a server keeps it for the device. With them a device
-- that has lost its own account, to a power cut, a restore or a lost reply, learns what need not leave again.
--
-- Each record carries its *run*, which is drawn anew at each start and at each jump of the clock. Sequence
-- numbers can be used again after a restore, but not within one run. A mark names a run and a queue, and
-- holds the last of its records that the server has. A queue leaves in order, so all that came before that
-- record has left too. The record's checksum is in the mark because a snapshot can fork a run.

local crc16 = require("m2m.core").marathon.crc16
local read = require "m2m.uplink.outbox.read"

local marks = {}

---By key: 4 bytes of the run, then the queue's id in digits. Only this file looks inside a value.
---@alias m2m.Marks table<string, string>

-- A device that restarts at each reading has many runs in one batch, and its server keeps only a few marks.
local RUNS_PER_QUEUE, MOST_QUEUES = 4, 8
local ROWS_AT_ONCE = 1000

local LAST_OF_RUN = "SELECT max(sequence) FROM records WHERE queue = ? AND run = ? AND sequence < ?"

---@param record m2m.StoredRecord
---@return string
local function value_of(record)
  return (">I2"):pack(crc16(record.bytes)) .. (">I8"):pack(record.sequence):gsub("^\0+", "")
end

---@param records m2m.StoredRecord[] of a batch
---@return m2m.Marks? marks nil if a record is from before there were runs
function marks.of(records)
  local found, counts = {}, {}
  for i = #records, 1, -1 do
    local record, later = records[i], records[i + 1]
    local queue = record.queue
    if not record.run then return nil end
    if not later or later.queue ~= queue or later.run ~= record.run then
      counts[queue] = (counts[queue] or 0) + 1
      local key = (">i4"):pack(record.run) .. queue.id
      if counts[queue] <= RUNS_PER_QUEUE then found[key] = found[key] or value_of(record) end
    end
  end
  return found
end

---@param outbox m2m.Outbox
---@param records m2m.StoredRecord[] of a batch
---@return boolean whether the server will still have its marks at the next sync, if they are all that knows
function marks.will_last(outbox, records)
  local queues = 0
  for _ in pairs(outbox.queues) do queues = queues + 1 end
  for _, record in ipairs(records) do
    if record.run ~= outbox.run then return false end
  end
  return queues <= MOST_QUEUES
end

---@param outbox m2m.Outbox
---@param queue m2m.RecordQueue
---@param run integer
---@param value string
---@return integer? sequence up to which the queue's records are at the server
---@return string? problem
local function reach_of(outbox, queue, run, value)
  local checksum, sequence = (">I2 I" .. #value - 2):unpack(value)
  local found, problem = read(queue, sequence - 1, sequence, {})
  if not found then return nil, problem end
  if found[1] and found[1].run == run then return crc16(found[1].bytes) == checksum and sequence or nil end
  local last, cause = outbox.database:value(LAST_OF_RUN, queue.id, run, sequence)
  -- This process has lost none of its records, so the mark is a twin's. The clock cannot settle which records
  -- the two share, since it may be set long after a snapshot is resumed.
  if last and last > outbox.inherited then return nil end
  return last, cause
end

---@param outbox m2m.Outbox
---@param kept m2m.Marks as the server gave them
---@return table<m2m.RecordQueue, integer>? reach the sequence up to which each queue is at the server
---@return string? problem
local function find_reach(outbox, kept)
  local by_id, reach = {}, {}
  for _, queue in pairs(outbox.queues) do
    if queue.count > 0 then by_id[tostring(queue.id)] = queue end
  end
  for key, value in pairs(kept) do
    local queue = #value > 2 and #value < 10 and by_id[key:sub(5)]
    if queue then
      local last, problem = reach_of(outbox, queue, (">i4"):unpack(key), value)
      if problem then return nil, problem end
      if last and last > (reach[queue] or queue.done) then reach[queue] = last end
    end
  end
  return reach
end

---@param batch m2m.Batch
---@param reach table<m2m.RecordQueue, integer>
---@return boolean is_reached whether the marks show that the server has stored it; one alone may be a twin's
local function is_reached(batch, reach)
  for _, span in ipairs(batch) do
    if (reach[span.queue] or 0) < span.last then return false end
  end
  return true
end

---@param queue m2m.RecordQueue
---@param last integer
---@return m2m.Span? span of its records up to that one
---@return string? problem
local function span_through(queue, last)
  local span = queue:span(queue.done)
  repeat
    local rows, problem = queue:sizes(span.last, last, ROWS_AT_ONCE)
    if not rows then return nil, problem end
    for _, row in ipairs(rows) do queue:extend(span, row[1], row[2]) end
  until #rows < ROWS_AT_ONCE
  return span
end

---Removes all that the marks show to be at the server.
---@param outbox m2m.Outbox
---@param kept m2m.Marks as the server gave them
---@param has_batch boolean the server has some or all of the open batch, or something else under its id.
---Unless a mark settles that, the batch stays open, to leave again as it is.
---@return true?
---@return string? problem
function marks.apply(outbox, kept, has_batch)
  local reach, problem = find_reach(outbox, kept)
  if not reach then return nil, problem end
  local batch, spans, accepted = outbox.open_batch, {}, outbox.accepted
  if batch and has_batch and is_reached(batch, reach) then
    outbox:accept()
  elseif batch and has_batch then
    for _, span in ipairs(batch) do reach[span.queue] = nil end
    batch.later_marks = kept
  elseif batch then
    outbox:dissolve()
  end
  for queue, last in pairs(reach) do
    local span, cause = span_through(queue, last)
    if not span then return nil, cause end
    if span.count > 0 then spans[#spans + 1] = span end
  end
  if spans[1] then outbox:accept(spans) end
  -- The server keeps few marks, so those of an earlier run must not be needed a second time.
  if outbox.accepted > accepted then
    outbox:catch_up()
    outbox.database:sync()
  end
  return true
end

return marks
