-- The commands that a device has started, and the Response that each gave, so that none runs twice.

---@class m2m.CommandId
---@field ticket integer
---@field hash string of its Message

---@class m2m.Journal
---@field private outbox m2m.Outbox
local Journal = {}
Journal.__index = Journal

local REMEMBERED = 256

local FIND = "SELECT response FROM commands WHERE outbox = ? AND ticket = ? AND hash = ?"
local UNFINISHED = "SELECT ticket, hash FROM commands WHERE outbox = ? AND response IS NULL ORDER BY id"
local START = "INSERT OR IGNORE INTO commands (outbox, ticket, hash) VALUES (?, ?, ?)"
-- A new id, so that commands are forgotten in the order in which they finished.
local FINISH = [[
  UPDATE commands SET response = ?, id = (SELECT max(id) + 1 FROM commands)
    WHERE outbox = ? AND ticket = ? AND hash = ?]]
local FORGET = [[
  DELETE FROM commands WHERE id IN (SELECT id FROM commands
    WHERE outbox = ? AND response IS NOT NULL ORDER BY id DESC LIMIT -1 OFFSET ?)]]

---@param outbox m2m.Outbox that the Responses leave through
---@return m2m.Journal
function Journal.new(outbox)
  return setmetatable({ outbox = outbox }, Journal)
end

---@param command m2m.CommandId
---@return {response: string?}|false|nil entry false if it was never started
---@return string? message
function Journal:find(command)
  local rows, message = self.outbox.database:run(FIND, self.outbox.id, command.ticket, command.hash)
  if not rows then return nil, message end
  return rows[1] ~= nil and { response = rows[1][1] }
end

---It returns once the marks are on the disk.
---@param commands m2m.CommandId[]
---@return true?
---@return string? message
function Journal:start(commands)
  local statements = {}
  for i, command in ipairs(commands) do
    statements[i] = { START, self.outbox.id, command.ticket, command.hash }
  end
  if not statements[1] then return true end
  local database = self.outbox.database
  local stored, message = database:transaction(statements)
  if not stored then return nil, message end
  return database:sync()
end

---@param command m2m.CommandId
---@param response string
---@return table[] statements for the transaction that puts the Response in the outbox
function Journal:finishing(command, response)
  local id = self.outbox.id
  return { { FINISH, response, id, command.ticket, command.hash }, { FORGET, id, REMEMBERED } }
end

---@return m2m.CommandId[] commands that were started and have no Response
function Journal:unfinished()
  local commands = self.outbox.database:run(UNFINISHED, self.outbox.id) or {}
  for i, row in ipairs(commands) do commands[i] = { ticket = row[1], hash = row[2] } end
  return commands
end

return Journal
