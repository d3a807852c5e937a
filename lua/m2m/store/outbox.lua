-- A durable queue of records that leave in batches. It knows nothing of what they hold.
-- One batch is open at a time, and stays the same, across restarts too, until it is settled.

local Database = require "m2m.store.database"
local clock = require "m2m.loop.clock"

---@alias m2m.Durability "full"|"normal"|"memory"

---@class m2m.Batch
---@field id string
---@field last integer the sequence number of its last record
---@field records string[]

---Records have consecutive sequence numbers, from `first` to `last`.
---@class m2m.Outbox
---@field first integer
---@field last integer
---@field set_aside_count integer
---@field database m2m.Database
---@field id integer
---@field private name string
---@field private syncs_each boolean
---@field private mark? {id: string, last: integer} of the open batch
local Outbox = {}
Outbox.__index = Outbox

local LOAD = [[
  SELECT id, batch, batch_last,
    (SELECT min(sequence) FROM records WHERE outbox = outboxes.id),
    (SELECT max(sequence) FROM records WHERE outbox = outboxes.id),
    (SELECT count(*) FROM set_aside WHERE outbox = outboxes.id)
  FROM outboxes WHERE name = ?]]
local INSERT = "INSERT INTO records VALUES (?, ?, ?)"
local UNMARK = "UPDATE outboxes SET batch = NULL, batch_last = NULL WHERE id = ?"
local DELETE = "DELETE FROM records WHERE outbox = ? AND sequence <= ?"

---@param database m2m.Database
---@param name string
---@return any[]? row
---@return string? message
---@return string? code
local function load_row(database, name)
  if database.in_use[name] then
    return nil, ("the outbox '%s' is already open: give each uplink a name"):format(name), "locked"
  end
  local rows, message, code = database:run(LOAD, name)
  if rows and not rows[1] then
    rows, message, code = database:run("INSERT INTO outboxes (name) VALUES (?)", name)
    if rows then rows, message, code = database:run(LOAD, name) end
  end
  return rows and rows[1], message, code
end

---@param name string
---@param durability m2m.Durability
---@return m2m.Outbox?
---@return string? message
---@return string? code
function Outbox.open(name, durability)
  local database, message, code = (durability == "memory" and Database.in_memory or Database.durable)()
  if not database then return nil, message, code end
  local row
  row, message, code = load_row(database, name)
  if not row then
    database:release()
    return nil, message, code
  end
  database.in_use[name] = true
  return setmetatable({
    database = database, name = name, syncs_each = durability == "full", id = row[1],
    mark = row[2] and { id = row[2], last = row[3] },
    first = row[4] or 1, last = row[5] or 0, set_aside_count = row[6],
  }, Outbox)
end

---@return integer
function Outbox:count()
  return self.last - self.first + 1
end

---@param bytes string
---@param along? table[] statements for the same transaction
---@return true?
---@return string? message
---@return string? code
function Outbox:append(bytes, along)
  local database, stored, message, code = self.database
  database:set_syncing(self.syncs_each)
  if along then
    stored, message, code = database:transaction {
      { INSERT, self.id, self.last + 1, bytes }, table.unpack(along),
    }
  else
    stored, message, code = database:run(INSERT, self.id, self.last + 1, bytes)
  end
  if stored then self.last = self.last + 1 end
  return stored, message, code
end

---@private
---@param last integer
---@param max_size number the first record is taken whatever its size
---@return string[]? records
---@return string? message
---@return string? code
function Outbox:read(last, max_size)
  local records, size = {}, 0
  for sequence = self.first, last do
    local rows, message, code = self.database:run(
      "SELECT bytes FROM records WHERE outbox = ? AND sequence = ?", self.id, sequence)
    if not rows then return nil, message, code end
    local bytes = rows[1] and rows[1][1] or ""
    size = size + #bytes
    if size > max_size and records[1] then break end
    records[#records + 1] = bytes
  end
  return records
end

---The open batch, or else a new one. That is on the disk before it is returned, so that the same
---records can never leave under two ids. The outbox must not be empty.
---@param draw_id fun(): string
---@param max_count integer
---@param max_size integer
---@param fit? fun(records: string[]): integer how many of them a new batch may have; at least 1
---@return m2m.Batch?
---@return string? message
---@return string? code
function Outbox:batch(draw_id, max_count, max_size, fit)
  local last = self.mark and self.mark.last or math.min(self.last, self.first + max_count - 1)
  local records, message, code = self:read(last, self.mark and math.huge or max_size)
  if not records then return nil, message, code end
  if not self.mark then
    if fit then records = table.move(records, 1, fit(records), 1, {}) end
    local mark, marked = { id = draw_id(), last = self.first + #records - 1 }
    self.database:set_syncing(true)
    marked, message, code = self.database:run(
      "UPDATE outboxes SET batch = ?, batch_last = ? WHERE id = ?", mark.id, mark.last, self.id)
    if not marked then return nil, message, code end
    self.mark = mark
  end
  return { id = self.mark.id, last = self.mark.last, records = records }
end

---Ends the open batch, and removes its records up to `last`.
---@private
---@param last integer
---@param first_statement? table
---@return true?
---@return string? message
---@return string? code
function Outbox:settle(last, first_statement)
  local statements = { { DELETE, self.id, last }, { UNMARK, self.id } }
  if first_statement then table.insert(statements, 1, first_statement) end
  self.database:set_syncing(self.syncs_each)
  local settled, message, code = self.database:transaction(statements)
  if settled then self.first, self.mark = last + 1, nil end
  return settled, message, code
end

---Removes the open batch's records.
---@return true?
---@return string? message
---@return string? code
function Outbox:accept()
  return self:settle(self.mark.last)
end

---Keeps the open batch's records, to leave in other batches.
---@return true?
---@return string? message
---@return string? code
function Outbox:dissolve()
  return self:settle(self.first - 1)
end

---Moves the open batch's records to where they hold up no others.
---@param reason string
---@return true?
---@return string? message
---@return string? code
function Outbox:set_aside(reason)
  local last = self.mark.last
  local count = last - self.first + 1
  local moved, message, code = self:settle(last, {
    [[INSERT INTO set_aside (outbox, bytes, reason, time)
      SELECT outbox, bytes, ?, ? FROM records WHERE outbox = ? AND sequence <= ?]],
    reason, clock.wall(), self.id, last,
  })
  if moved then self.set_aside_count = self.set_aside_count + count end
  return moved, message, code
end

function Outbox:close()
  self.database.in_use[self.name] = nil
  self.database:release()
end

return Outbox
