-- Drops records from an outbox, and counts them. It spares the open batch, which the server may have.

local Outbox = require "m2m.uplink.outbox"

local eviction = {}

local ROWS_AT_ONCE = 256
-- A deletion needs room for the pages that it touches, so a full disk takes only small ones.
local STEP_ON_FULL_DISK = 8 << 10

---Reads ahead in one queue.
---@class m2m.EvictionCursor
---@field span m2m.Span
---@field rows [integer, integer][]
---@field next integer

---@param cursor m2m.EvictionCursor
---@return [integer, integer]? row
local function peek(cursor)
  if cursor.next > #cursor.rows then
    local span = cursor.span
    -- As a rule one record makes room for the next, so the first read is short.
    cursor.rows = span.queue:sizes(span.last, span.queue.last, math.min(span.count + 1, ROWS_AT_ONCE)) or {}
    cursor.next = 1
  end
  return cursor.rows[cursor.next]
end

---@param spans m2m.Span[] empty, one for each queue, where its records may begin to go
---@param needed number bytes
---@return boolean is_enough whether the spans now hold that much
local function fill(spans, needed)
  local cursors = {}
  for _, span in ipairs(spans) do cursors[{ span = span, rows = {}, next = 1 }] = true end
  while needed > 0 do
    local oldest, oldest_row
    for cursor in pairs(cursors) do
      local row = peek(cursor)
      if not row then cursors[cursor] = nil end
      if row and (not oldest or row[1] < oldest_row[1]) then oldest, oldest_row = cursor, row end
    end
    if not oldest then return false end
    local span, size = oldest.span, oldest.span.size
    span.queue:extend(span, oldest_row[1], oldest_row[2])
    oldest.next, needed = oldest.next + 1, needed - (span.size - size)
  end
  return true
end

---@param outbox m2m.Outbox
---@param only? string a policy
---@return m2m.Span[] spans
local function empty_spans(outbox, only)
  local spans = {}
  for policy, queue in pairs(outbox.queues) do
    if policy ~= Outbox.REPLIES and (only or policy) == policy and queue.count > 0 then
      spans[#spans + 1] = queue:span(outbox.open_batch and outbox.open_batch:end_in(queue) or queue.done)
    end
  end
  return spans
end

---@param outbox m2m.Outbox
---@param spans m2m.Span[]
---@return integer? count
---@return string? message
---@return string? code
local function drop(outbox, spans)
  local statements, count = {}, 0
  for i, span in ipairs(spans) do
    statements[i], count = span.queue:deleting(span.after, span.last), count + span.count
  end
  local saved, message, code = outbox:save(statements, count, count)
  if not saved then return nil, message, code end
  for _, span in ipairs(spans) do
    local queue = span.queue
    queue:subtract(span)
    -- With nothing left to hold, its policy's wait starts anew at the next record.
    if queue.due == queue.count then queue:release() end
    if outbox.on_change then outbox.on_change(queue) end
  end
  outbox:note_progress()
  return count
end

---@param outbox m2m.Outbox
---@param size number bytes
---@param policy? string
---@return integer count
---@return string? message
local function drop_in_steps(outbox, size, policy)
  local total, wanted, has_more = 0, outbox:total "size" - size, true
  while has_more and outbox:total "size" > wanted do
    local spans = empty_spans(outbox, policy)
    has_more = fill(spans, math.min(outbox:total "size" - wanted, STEP_ON_FULL_DISK))
    local count, message = drop(outbox, spans)
    if not count then return total, message end
    total = total + count
  end
  return total
end

---@param outbox m2m.Outbox
---@param size integer
---@return boolean is_done whether it has dropped the oldest, across all queues, for that many bytes
function eviction.oldest(outbox, size)
  local spans = empty_spans(outbox)
  if not fill(spans, size) then return false end
  local _, message, code = drop(outbox, spans)
  if code == "disk_full" then _, message = drop_in_steps(outbox, size) end
  return not message
end

---@param outbox m2m.Outbox
---@param policy? string only the records of this one
---@return integer? count
---@return string? message
function eviction.all(outbox, policy)
  local spans = empty_spans(outbox, policy)
  fill(spans, math.huge)
  local count, message, code = drop(outbox, spans)
  if code == "disk_full" then return drop_in_steps(outbox, math.huge, policy) end
  return count, message
end

return eviction
