-- The records of an outbox that cannot be delivered, kept where they hold up no others.

local Queue = require "m2m.uplink.outbox.queue"
local schema = require "m2m.state.schema"

---@class m2m.SetAside
---@field count integer
---@field size integer
---@field private database m2m.Database
---@field private outbox integer
local SetAside = {}
SetAside.__index = SetAside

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
  if done then self.count, self.size = 0, 0 end
  return done, message, code
end

return SetAside
