-- The records of an outbox that cannot be delivered, kept where they hold up no others.

local Queue = require "m2m.uplink.outbox.queue"
local clock = require "m2m.loop.clock"
local schema = require "m2m.state.schema"

---@class m2m.SetAside
---@field count integer
---@field size integer
---@field private database m2m.Database
---@field private outbox integer
local SetAside = {}
SetAside.__index = SetAside

-- One that is damaged gets a checksum that is wrong.
local ADD = [[
  INSERT INTO set_aside (outbox, bytes, reason, time, clock, checksum)
  VALUES (?1, ?2, ?3, ?4, ?5, checksum(?1, ?2, ?5) + ?6)]]
local DELETE = "DELETE FROM set_aside WHERE id = ?"
local OLDEST = ("SELECT id, bytes, clock, %s FROM set_aside WHERE outbox = ? ORDER BY id LIMIT 1")
  :format(schema.intact "set_aside")

---@param database m2m.Database
---@param outbox integer
---@return m2m.SetAside?
---@return string? message
---@return string? code
function SetAside.load(database, outbox)
  local rows, message, code =
    database:run("SELECT count(*), total(length(bytes)) FROM set_aside WHERE outbox = ?", outbox)
  if not rows then return nil, message, code end
  local count = rows[1][1]
  local size = math.tointeger(rows[1][2]) + count * Queue.OVERHEAD
  return setmetatable({ database = database, outbox = outbox, count = count, size = size }, SetAside)
end

---@param span m2m.Span
---@param reason string
---@param statements table[] to which it adds those that copy the span's records here
---@return true?
---@return string? message
---@return string? code
function SetAside:adding(span, reason, statements)
  local records, message, code = span.queue:read(span.after, span.last, {})
  if not records then return nil, message, code end
  for _, record in ipairs(records) do
    statements[#statements + 1] = table.pack(ADD, self.outbox, record.bytes, reason, clock.wall(),
      record.clock, record.is_damaged and 1 or 0)
  end
  return true
end

---@param span m2m.Span that has been added
function SetAside:note(span)
  self.count, self.size = self.count + span.count, self.size + span.size
end

---@param dispose fun(removal: table, bytes: string?, clock: integer?): true?, string?, string? must
---run the statement that removes the record, or fail. A damaged one comes with no bytes.
---@return true?
---@return string? message
---@return string? code
function SetAside:take_oldest(dispose)
  local rows, message, code = self.database:run(OLDEST, self.outbox)
  local row, done = rows and rows[1], nil
  if row then done, message, code = dispose({ DELETE, row[1] }, row[4] == 1 and row[2] or nil, row[3]) end
  if done then self.count, self.size = self.count - 1, self.size - #row[2] - Queue.OVERHEAD end
  return done, message, code
end

---@return true?
---@return string? message
---@return string? code
function SetAside:clear()
  local done, message, code = self.database:write("DELETE FROM set_aside WHERE outbox = ?", self.outbox)
  -- A deletion needs room for the pages that it touches.
  if code == "disk_full" then
    local function remove(removal) return self.database:transaction { removal } end
    repeat done, message, code = self:take_oldest(remove) until not done or self.count == 0
  end
  if done then self.count, self.size = 0, 0 end
  return done, message, code
end

return SetAside
