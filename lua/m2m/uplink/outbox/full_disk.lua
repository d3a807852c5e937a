-- Makes room on a full disk, in many small commits. A deletion writes each page that it touches to the log
-- first, so a large one needs as much room as it would free.

local schema = require "m2m.state.schema"

local full_disk = {}

local ROWS_AT_ONCE = 16

-- Until the outbox is next saved, a start must not take the missing records for damage.
local FORGET_TALLY = ("UPDATE outboxes SET sequence = NULL, gone = NULL, checksum = %s WHERE id = ?")
  :format(schema.CHECKSUMS.outboxes:gsub("sequence, gone", "NULL, NULL"))

---Deletes the records that have left.
---@param outbox m2m.Outbox
---@return boolean is_done
function full_disk.delete_sent(outbox)
  for _, queue in pairs(outbox.queues) do
    while queue.deleted < queue.done do
      local rows = queue:sizes(queue.deleted, queue.done, ROWS_AT_ONCE)
      if not rows then return false end
      local last = rows[ROWS_AT_ONCE] and rows[ROWS_AT_ONCE][1] or queue.done
      local statements = { queue:deleting(0, last), { FORGET_TALLY, outbox.id } }
      if not outbox.database:transaction(statements) then return false end
      queue.deleted, outbox.is_behind = last, true
    end
  end
  return true
end

return full_disk
