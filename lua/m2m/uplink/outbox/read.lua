-- Reads records from a queue, each of them whole and checked.

local schema = require "m2m.state.schema"

local READ = ([[
  SELECT sequence, bytes, clock, run, %s, size FROM records
  WHERE queue = ? AND sequence > ? AND sequence <= ? AND %s ORDER BY sequence]])
  :format(schema.intact "records", schema.IS_RECORD)

---@param queue m2m.RecordQueue
---@param after integer
---@param last integer
---@param records m2m.StoredRecords to which it adds those between
---@return m2m.StoredRecords? records
---@return string? message
---@return string? code
return function(queue, after, last, records)
  local rows, message, code = queue.database:run(READ, queue.id, after, last)
  if type(rows) ~= "table" then return nil, message, code end
  for _, row in ipairs(rows) do
    local bytes, size = row[2], row[6]
    ---@type boolean|string?
    local is_intact = row[5] == 1
    if size then
      local pieces = require "m2m.uplink.outbox.pieces"
      bytes, is_intact, code = pieces.join(queue.database, queue.id, row[1], size)
      if not bytes then return nil, tostring(is_intact), code end
    end
    local record = { queue = queue, sequence = row[1], bytes = bytes, clock = row[3], run = row[4] }
    if not is_intact then record.is_damaged, record.size, records.has_damage = true, size, true end
    records[#records + 1] = record
  end
  return records
end
