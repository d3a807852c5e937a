-- Bounds the journal of commands. The oldest Responses give up their text when they take too much room,
-- but whether each command succeeded is kept for as long as the command is.

local records = require "m2m.uplink.records"
local schema = require "m2m.state.schema"

local trim = {}

-- A restored server sends again the 1,024 that could wait at its backup, and others have run since.
local REMEMBERED = 4096
local MAX_RESPONSES, DISK_SHARE = 1 << 20, 16
-- A Response of this size is worth no shortening.
local SHORT = 16

-- These stand for a Response. An empty one is what damage leaves.
local SUCCEEDED, FAILED, DAMAGED = "+", "-", ""
local STAND_INS = {
  [SUCCEEDED] = { status = 0 },
  [FAILED] = { status = -1, data = "it failed when it first came; the reason is no longer kept" },
  [DAMAGED] = { status = -1, data = "it has run before, and its outcome is lost" },
}

local FORGET = [[
  DELETE FROM commands WHERE id IN (SELECT id FROM commands
    WHERE +outbox = ? AND response IS NOT NULL ORDER BY id DESC LIMIT -1 OFFSET ?)]]
local LONG = [[
  SELECT id, length(response) FROM commands WHERE +outbox = ? AND length(response) > ? ORDER BY id DESC]]
local ROW = ("SELECT ticket, hash, response, %s FROM commands WHERE id = ?"):format(schema.intact "commands")
-- SQLite merges pages after a deletion, and not after an update.
local DELETE = "DELETE FROM commands WHERE id = ?"
local PUT_BACK = "INSERT INTO commands VALUES (?5, ?1, ?2, ?3, ?4, checksum(?1, ?2, ?3, ?4))"
local SHORTENED_AT_ONCE = 64

---@param ticket integer
---@param stored string a Response, or what stands for one
---@return string? response
function trim.expand(ticket, stored)
  local brief = STAND_INS[stored]
  if not brief then return stored end
  return (records.encode_response { ticket = ticket, status = brief.status, data = brief.data })
end

---@param response string
---@return string stand_in
local function stand_in_for(response)
  local decoded = records.decode_response(response)
  if not decoded then return DAMAGED end
  return decoded.status == 0 and SUCCEEDED or FAILED
end

---@param outbox m2m.Outbox
function trim.run(outbox)
  local database, statements = outbox.database, {}
  local disk_size = database.reserve and database.reserve.disk_size or math.huge
  local room = math.min(MAX_RESPONSES, disk_size / DISK_SHARE)
  database:write(FORGET, outbox.id, REMEMBERED)
  for _, long in ipairs(database:rows(LONG, outbox.id, SHORT)) do
    room = room - long[2]
    local row = room < 0 and database:rows(ROW, long[1])[1]
    if row then
      local stand_in = row[4] == 1 and stand_in_for(row[3]) or DAMAGED
      statements[#statements + 1] = { DELETE, long[1] }
      statements[#statements + 1] = { PUT_BACK, outbox.id, row[1], row[2], stand_in, long[1] }
    end
    if #statements == 2 * SHORTENED_AT_ONCE then
      database:transaction(statements)
      statements = {}
    end
  end
  if statements[1] then database:transaction(statements) end
end

return trim
