-- Stores a record of middling size as several rows. SQLite keeps about 1,000 bytes of a row in its page, and
-- gives the rest whole pages of their own, so a row of 1,100 bytes would take 4.6 kB.
--
-- The record's own row has its last bytes, and its whole `size`. The bytes before those are in *pieces*: rows
-- with no run, whose sequence numbers are eighths between the record's and the one before. So any range
-- of records holds their pieces too, and a record is written to one place in the file.

local schema = require "m2m.state.schema"

local pieces = {}

-- Five pieces fill a page. A row that overflows keeps 489 bytes in its page, and 4,092 in each of its own.
local LENGTH, LEAST_IN_PAGE, OVERFLOW_PAGE = 760, 489, 4092
local BEARABLE_WASTE = 1 / 5

local INSERT = [[
  REPLACE INTO records (queue, sequence, bytes, checksum)
  VALUES (?1, ?2, ?3, checksum(?1, ?2 * 8, ?3, NULL, NULL, NULL, NULL))]]
local READ = ([[
  SELECT bytes, %s FROM records WHERE queue = ?1 AND sequence > ?2 - 1 AND sequence <= ?2
  ORDER BY sequence]]):format(schema.intact "records")

---Cuts off the bytes that would leave a page mostly empty. That takes at most five pieces.
---@param queue integer
---@param sequence integer
---@param bytes string
---@return table[]? statements that store the pieces
---@return string rest for the record's own row
---@return integer? size of the record, if it has pieces
function pieces.split(queue, sequence, bytes)
  local excess = #bytes % OVERFLOW_PAGE
  local waste = OVERFLOW_PAGE + LEAST_IN_PAGE - excess
  if excess <= LENGTH or waste <= #bytes * BEARABLE_WASTE then return nil, bytes end
  local statements, count = {}, (excess - 1) // LENGTH
  for i = 1, count do
    statements[i] = { INSERT, queue, sequence - 1 + i / 8, bytes:sub((i - 1) * LENGTH + 1, i * LENGTH) }
  end
  return statements, bytes:sub(count * LENGTH + 1), #bytes
end

---@param database m2m.Database
---@param queue integer
---@param sequence integer
---@param size integer
---@return string? bytes as many as are left; empty if the record is gone
---@return boolean|string? is_intact or the message
---@return string? code
function pieces.join(database, queue, sequence, size)
  local rows, message, code = database:run(READ, queue, sequence)
  if type(rows) ~= "table" then return nil, message, code end
  local parts, is_intact = {}, true
  for i, row in ipairs(rows) do
    parts[i], is_intact = tostring(row[1]), is_intact and row[2] == 1
  end
  local bytes = table.concat(parts)
  return bytes, is_intact and #bytes == size
end

return pieces
