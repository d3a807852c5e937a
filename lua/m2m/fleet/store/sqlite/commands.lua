-- The commands for devices: those that wait, and the latest that have ended.

local envelope = require "m2m.m3da.wire.envelope"
local first = require("m2m.fleet.store.sqlite.database").first

---@class m2m.FleetCommand
---@field id integer
---@field device string
---@field path string
---@field body table
---@field state "queued"|"sent"|"done"|"failed"|"expired"
---@field key? string
---@field result? string
---@field reason? string
---@field created integer
---@field updated integer
---@field expires number

---@class m2m.NewCommand
---@field ticket integer
---@field message string
---@field created integer
---@field expires? number
---@field key? string
---@field kind? m2m.CommandKind
---@field of_update? boolean it carries part of an update, so people are not shown it

---@class m2m.StoredCommands
---@field private database m2m.FleetDatabase
local Commands = {}
Commands.__index = Commands

local STATES = { [0] = "queued", "sent", "sent", "done", "failed", "expired" }
local STAGES = { queued = { 0, 0 }, sent = { 1, 2 }, done = { 3, 3 }, failed = { 4, 4 }, expired = { 5, 5 } }

local SELECT = [[SELECT commands.id, name, stage, outcome, created, updated, expires, message, commands.key,
    commands.kind
  FROM commands CROSS JOIN devices ON devices.id = device WHERE name IS NOT NULL AND NOT of_update AND ]]
local BY_ID, BY_KEY = SELECT .. "commands.id = ?", SELECT .. "device = ? AND commands.key = ?"
local PAGE = SELECT .. [[device = ? AND commands.id < ? AND +stage BETWEEN ? AND ?
  ORDER BY commands.id DESC LIMIT ?]]

---@param database m2m.FleetDatabase
---@return m2m.StoredCommands
function Commands.new(database)
  return setmetatable({ database = database }, Commands)
end

---@param row? any[]
---@return m2m.FleetCommand?
local function to_command(row)
  if not row then return nil end
  local message, state = envelope.decode_message(row[8]), STATES[row[3]]
  return {
    id = row[1], device = row[2], path = message.path, body = message.body, state = state,
    [state == "done" and "result" or "reason"] = row[4], created = row[5], updated = row[6], expires = row[7],
    key = row[9],
  }
end

---@param device integer
---@param command m2m.NewCommand
---@return integer? id
function Commands:add(device, command)
  return first(self.database:write([[INSERT INTO commands
      (device, ticket, stage, of_update, key, created, updated, expires, message, kind)
    VALUES (?1, ?2, 0, ?3, ?4, ?5, ?5, ?6, ?7, ?8) RETURNING id]],
    device, command.ticket, command.of_update and 1 or 0, command.key, command.created, command.expires,
    command.message, command.kind))
end

---@param device integer
---@param ticket integer
---@return boolean
function Commands:has_ticket(device, ticket)
  return #self.database:peek("SELECT 1 FROM commands WHERE device = ? AND ticket = ?", device, ticket) > 0
end

---@param id? integer
---@return m2m.FleetCommand?
function Commands:find(id)
  return to_command(self.database:peek(BY_ID, id)[1])
end

---@param device integer
---@param key string
---@return m2m.FleetCommand?
---@return m2m.CommandKind? kind
function Commands:find_by_key(device, key)
  local row = self.database:peek(BY_KEY, device, key)[1]
  return to_command(row), row and row[10]
end

---@param device integer
---@param ticket integer
---@return integer? id if it has had no Response
---@return boolean? of_update
function Commands:find_unanswered(device, ticket)
  local row = self.database:peek([[SELECT id, of_update FROM commands WHERE device = ? AND ticket = ?
    AND (stage NOT IN (3, 4) OR is_cancelled)]], device, ticket)[1]
  return row and row[1], row and row[2] == 1
end

---@param device integer
---@return integer count of those that have not ended
---@return integer? oldest of them that the device has received
function Commands:count_open(device)
  local row = self.database:peek([[SELECT count(*), min(CASE stage WHEN 2 THEN id END) FROM commands
    WHERE device = ? AND of_update = 0 AND stage < 3]], device)[1] or { 0 }
  return row[1], row[2]
end

---@param device integer
---@param now number
---@param max_count integer
---@param max_size integer the first is taken whatever its size
---@return m2m.StoredCommand[] commands in order, each with `id`, and `is_new` unless it has left before
function Commands:undelivered(device, now, max_count, max_size)
  local database, due, size = self.database, {}, 0
  local rows = database:peek([[SELECT id, ticket, stage, max_count, length(message), kind FROM commands
      INDEXED BY commands_to_deliver WHERE device = ?1 AND stage < 2 AND coalesce(expires >= ?2, 1)
    ORDER BY id LIMIT ?3]], device, now, max_size > 0 and max_count or 1)
  for i, row in ipairs(rows) do
    size = size + row[5]
    if i > 1 and (size > max_size or i > (rows[1][4] or max_count)) then break end
    local bytes = first(database:peek("SELECT message FROM commands WHERE id = ?", row[1]))
    due[#due + 1] = bytes
      and { id = row[1], ticket = row[2], is_new = row[3] == 0, kind = row[6], bytes = bytes }
  end
  return due
end

---@param id integer
---@param now integer
function Commands:mark_sent(id, now)
  self.database:write("UPDATE commands SET stage = 1, updated = ? WHERE id = ? AND stage = 0", now, id)
end

---@param id integer
function Commands:mark_delivered(id)
  self.database:write("UPDATE commands SET stage = 2 WHERE id = ? AND stage < 2", id)
end

---@param id integer
---@return string? device whose command is to be sent again, if it counted as delivered
function Commands:mark_undelivered(id)
  return first(self.database:write([[UPDATE commands SET stage = 1 WHERE id = ? AND stage = 2
    RETURNING (SELECT name FROM devices WHERE devices.id = device)]], id))
end

---@param id integer of a command that has ended, and whose Response still counts
function Commands:mark_cancelled(id)
  self.database:write("UPDATE commands SET is_cancelled = 1 WHERE id = ?", id)
end

---@param id integer
---@param max_count integer of commands in a reply that begins with it
function Commands:limit_company(id, max_count)
  self.database:write("UPDATE commands SET max_count = ? WHERE id = ?", max_count, id)
end

---@param id integer
---@param state "done"|"failed"|"expired"
---@param outcome? string the result or the reason
---@param now integer
function Commands:finish(id, state, outcome, now)
  self.database:write(
    "UPDATE commands SET stage = ?, outcome = ?, updated = ?, is_cancelled = NULL WHERE id = ?",
    STAGES[state][1], outcome, now, id)
end

---@param now number
---@param limit integer
---@return {id: integer, has_left: boolean}[] commands that have not ended, and whose time is up
function Commands:overdue(now, limit)
  local found = {}
  for i, row in ipairs(self.database:peek([[SELECT id, stage FROM commands INDEXED BY commands_to_expire
    WHERE stage < 3 AND expires < ? LIMIT ?]], now, limit)) do
    found[i] = { id = row[1], has_left = row[2] > 0 }
  end
  return found
end

---@return string[] devices that have yet to receive a command
function Commands:waiting_devices()
  local names = {}
  for i, row in ipairs(self.database:peek [[SELECT name FROM devices WHERE name IS NOT NULL
    AND id IN (SELECT device FROM commands INDEXED BY commands_to_deliver WHERE stage < 2)]]) do
    names[i] = row[1]
  end
  return names
end

---@param id integer
function Commands:delete(id)
  self.database:write("DELETE FROM commands WHERE id = ?", id)
end

---@param device integer
function Commands:delete_parts(device)
  self.database:write("DELETE FROM commands WHERE device = ? AND of_update = 1", device)
end

---Deletes the oldest that have ended.
---@param device integer
---@param keep integer
function Commands:prune(device, keep)
  self.database:write([[DELETE FROM commands WHERE id IN (SELECT id FROM commands
    WHERE device = ? AND of_update = 0 AND stage >= 3 ORDER BY id DESC LIMIT 16 OFFSET ?)]], device, keep)
end

---Deletes a slice of what a removed device has left.
---@param device integer
---@return boolean is_done
function Commands:clear(device)
  return not self.database:write([[DELETE FROM commands
    WHERE id IN (SELECT id FROM commands WHERE device = ? LIMIT 32) RETURNING id]], device)[1]
end

---Synced.
---@param id integer
---@return m2m.FleetCommand?
function Commands:read(id)
  return to_command(self.database:read(BY_ID, id)[1])
end

---Synced.
---@param device integer
---@param state? string
---@param after? integer what the last page gave
---@param limit integer
---@return m2m.FleetCommand[] commands the newest first
---@return integer? after if more follow
function Commands:page(device, state, after, limit)
  local stages, commands = STAGES[state] or { 0, 5 }, {}
  local rows = self.database:read(PAGE, device, after or math.maxinteger, stages[1], stages[2], limit + 1)
  for i = 1, math.min(#rows, limit) do commands[i] = to_command(rows[i]) end
  return commands, (rows.is_cut or #rows > limit) and commands[#commands].id or nil
end

---Synced.
---@param device integer
---@return integer count of those that the device has yet to receive
function Commands:count_waiting(device)
  return first(self.database:read(
    "SELECT count(*) FROM commands WHERE device = ? AND of_update = 0 AND stage < 2", device))
end

---Synced.
---@return integer? time of the newest command's last change
function Commands:latest_change()
  return first(self.database:read "SELECT updated FROM commands ORDER BY id DESC LIMIT 1")
end

return Commands
