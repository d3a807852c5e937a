-- The records of one sending policy in an outbox, in order. They are held until they are released.

local schema = require "m2m.state.schema"

---@class m2m.RecordQueue
---@field policy string
---@field id? integer nil until its first record
---@field count integer
---@field size integer bytes, with each record's overhead
---@field due integer of its records, those that are released
---@field last integer the highest sequence number that it has had
---@field released integer records up to this number may leave
---@field done integer records up to this number have left
---@field deleted integer as `done`, but on the disk; it falls behind until the next commit
---@field since? integer the POSIX time at which the first of those that are held was stored
---@field database m2m.Database
---@field private outbox integer
local Queue = { OVERHEAD = 16 }
Queue.__index = Queue

---A queue's share of a batch, or of what is dropped: its records after `after`, up to `last`.
---@class m2m.Span
---@field queue m2m.RecordQueue
---@field after integer
---@field last integer
---@field count integer
---@field size integer
---@field due integer

local LOAD = ([[
  SELECT queues.id, policy, released, since, count(sequence), total(coalesce(size, length(bytes))),
    count(nullif(sequence <= released, 0)), max(sequence)
  FROM queues LEFT JOIN records ON queue = queues.id AND %s WHERE outbox = ? GROUP BY queues.id]])
  :format(schema.IS_RECORD)
local RANGE = "FROM records WHERE queue = ? AND sequence > ? AND sequence <= ?"
local SIZES = ("SELECT sequence, coalesce(size, length(bytes)) %s AND %s ORDER BY sequence LIMIT ?")
  :format(RANGE, schema.IS_RECORD)
local DELETE = "DELETE " .. RANGE

---@param database m2m.Database
---@param outbox integer
---@param policy string
---@return m2m.RecordQueue
function Queue.new(database, outbox, policy)
  return setmetatable({
    database = database, outbox = outbox, policy = policy, count = 0, size = 0, due = 0, last = 0,
    released = 0, done = 0, deleted = 0,
  }, Queue)
end

---@param database m2m.Database
---@param outbox integer
---@return table<string, m2m.RecordQueue>? queues by policy
---@return string? message
---@return string? code
function Queue.load_all(database, outbox)
  local rows, message, code = database:run(LOAD, outbox)
  if not rows then return nil, message, code end
  local queues = {}
  for _, row in ipairs(rows) do
    local queue = Queue.new(database, outbox, row[2])
    queue.id, queue.released, queue.count, queue.due = row[1], row[3], row[5], row[7]
    queue.size, queue.last = math.tointeger(row[6]) + row[5] * Queue.OVERHEAD, math.max(row[3], row[8] or 0)
    queue.since, queues[queue.policy] = queue.due < queue.count and row[4] or nil, queue
  end
  return queues
end

---@return any registered
---@return string? message
---@return string? code
function Queue:register()
  local done, message, code =
    self.database:write("INSERT INTO queues (outbox, policy) VALUES (?, ?)", self.outbox, self.policy)
  if done then self.id, message, code = self.database:value "SELECT last_insert_rowid()" end
  return self.id, message, code
end

---Lets all that it holds leave. If that cannot be stored, a restart holds them again.
function Queue:release()
  self.released, self.due = self.last, self.count
  if not self.since then return end
  self.since = nil
  self.database:write("UPDATE queues SET released = ?, since = NULL WHERE id = ?", self.last, self.id)
end

---@param after integer
---@param last integer
---@param max_count integer
---@return [integer, integer][]? rows the sequence number and length of each record between those
---@return string? message
---@return string? code
function Queue:sizes(after, last, max_count)
  return self.database:run(SIZES, self.id, after, last, max_count)
end

---@param after integer
---@param last integer
---@return table statement
function Queue:deleting(after, last)
  return { DELETE, self.id, after, last }
end

---@param after integer
---@return m2m.Span span with no record yet
function Queue:span(after)
  return { queue = self, after = after, last = after, count = 0, size = 0, due = 0 }
end

---@param span m2m.Span
---@param sequence integer
---@param length integer
function Queue:extend(span, sequence, length)
  span.last, span.count, span.size = sequence, span.count + 1, span.size + length + Queue.OVERHEAD
  if sequence <= self.released then span.due = span.due + 1 end
end

---@param record m2m.StoredRecord
---@return m2m.Span span of that record alone
function Queue:span_of(record)
  local span = self:span(record.sequence - 1)
  self:extend(span, record.sequence, record.size or #record.bytes)
  return span
end

---Counts the span's records as gone.
---@param span m2m.Span
function Queue:subtract(span)
  self.count, self.size, self.due = self.count - span.count, self.size - span.size, self.due - span.due
  if span.after <= self.done then self.done = math.max(self.done, span.last) end
end

return Queue
