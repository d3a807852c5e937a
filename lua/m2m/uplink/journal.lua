-- The commands that a device has started, and the Response that each gave, so that none runs twice.

local schema = require "m2m.state.schema"

---@class m2m.CommandId
---@field ticket integer
---@field hash string of its Message

---@class m2m.Journal
---@field private outbox m2m.Outbox
---@field private untrimmed number bytes that it has grown by since it was trimmed
local Journal = {}
Journal.__index = Journal

-- A trim reads all of the journal, so it waits for 256 commands, or fewer with long Responses.
local ROW_OVERHEAD, TRIM_AFTER = 64, 16 << 10

local WHICH = "WHERE outbox = ?1 AND ticket = ?2 AND hash = ?3"
local FIND = ("SELECT response, %s FROM commands %s"):format(schema.intact "commands", WHICH)
local UNFINISHED = "SELECT ticket, hash FROM commands WHERE outbox = ? AND response IS NULL ORDER BY id"
local START = [[
  INSERT OR IGNORE INTO commands (outbox, ticket, hash, checksum)
  VALUES (?1, ?2, ?3, checksum(?1, ?2, ?3, NULL))]]
local UNSTART = ("DELETE FROM commands %s AND response IS NULL"):format(WHICH)
-- A new id, so that commands are forgotten in the order in which they finished.
local FINISH = [[
  UPDATE commands SET response = ?4, checksum = checksum(?1, ?2, ?3, ?4),
    id = (SELECT max(id) + 1 FROM commands) ]] .. WHICH

---@param outbox m2m.Outbox that the Responses leave through
---@return m2m.Journal
function Journal.new(outbox)
  return setmetatable({ outbox = outbox, untrimmed = math.huge }, Journal)
end

---@param command m2m.CommandId
---@return {response: string?}|false|nil entry false if it was never started
---@return string? message
function Journal:find(command)
  local database = self.outbox.database
  local is_sound, message = database:ensure_sound()
  local rows
  if is_sound then rows, message = database:run(FIND, self.outbox.id, command.ticket, command.hash) end
  if not rows then return nil, message end
  if not rows[1] then return false end
  local response = rows[1][2] == 0 and "" or rows[1][1]
  return { response = response and require("m2m.uplink.journal_trim").expand(command.ticket, response) }
end

---It returns once the marks are on the disk. If it fails, none of the commands counts as started.
---@param commands m2m.CommandId[]
---@return true?
---@return string? message
function Journal:start(commands)
  local statements, reversal = {}, {}
  for i, command in ipairs(commands) do
    statements[i] = { START, self.outbox.id, command.ticket, command.hash }
    reversal[i] = { UNSTART, self.outbox.id, command.ticket, command.hash }
  end
  if not statements[1] then return true end
  local stored, message = self.outbox.database:confirm(statements, reversal)
  return stored, message
end

---@param command m2m.CommandId
---@param response string
---@return table[] statements for the transaction that puts the Response in the outbox
function Journal:finishing(command, response)
  if self.untrimmed > TRIM_AFTER then
    require("m2m.uplink.journal_trim").run(self.outbox)
    self.untrimmed = 0
  end
  self.untrimmed = self.untrimmed + #response + ROW_OVERHEAD
  return { { FINISH, self.outbox.id, command.ticket, command.hash, response } }
end

---@return m2m.CommandId[] commands that were started and have no Response
function Journal:unfinished()
  local commands = self.outbox.database:rows(UNFINISHED, self.outbox.id)
  for i, row in ipairs(commands) do commands[i] = { ticket = row[1], hash = row[2] } end
  return commands
end

return Journal
