-- The values of leaves that persist, by path. Watches and cron jobs keep theirs under keys that are no paths.

local bysant = require("m2m.core").bysant
local log = require "m2m.base.log"
local resources = require "m2m.loop.resources"
local schema = require "m2m.state.schema"
local state = require "m2m.state"

local values = {}

local SYNC_WITHIN = 5

local READ = ("SELECT value, %s, checksum FROM leaves WHERE path = ?"):format(schema.intact "leaves")
local STORE = "REPLACE INTO leaves VALUES (?1, ?2, checksum(?1, ?2))"
local DELETE = "DELETE FROM leaves WHERE path = ?"

---A tree is never closed, so once one has a leaf here, the database stays open until the agent ends.
---@type m2m.Database?
local database
local holder = {}

function holder.close()
  if not resources.remove(holder) then return end
  state.release(database)
  database = nil
end

---@return m2m.Database?
---@return string? message
---@return string? code
local function open()
  if database then return database end
  local message, code
  database, message, code = state.durable()
  if database then resources.add_shared(holder) end
  return database, message, code
end

---@param path string
---@return m2m.Value? value
---@return string? message only for a failure
function values.read(path)
  local opened, message = open()
  local rows
  if opened then rows, message = opened:run(READ, path) end
  if not (rows and rows[1]) then return nil, message end
  local value
  if rows[1][2] == 1 then value = bysant.decode(rows[1][1], 1) end
  if value == nil then log.warn("a stored value is ignored: that of %s is damaged", path) end
  return value
end

---@param path string
---@param value m2m.Value
---@return table? statement that stores it; nil if that value is there already
---@return table? reversal
local function prepare(path, value)
  local bytes, row = bysant.encode(value), database:rows(READ, path)[1]
  local earlier = row and row[2] == 1 and row[1]
  if earlier == bytes and row[3] then return nil end
  return { STORE, path, bytes }, earlier and { STORE, path, earlier } or { DELETE, path }
end

---@return any is_ready
---@return string? message
---@return string? code
local function open_to_write()
  local opened, message, code = open()
  if not opened then return nil, message, code end
  return opened:ensure_sound()
end

---Stores all of them or none, and syncs.
---@param writes m2m.Write[]
---@return true?
---@return string? message
---@return string? code
function values.write_all(writes)
  local done, message, code = open_to_write()
  if not done then return nil, message, code end
  local statements, reversals = {}, {}
  for _, write in ipairs(writes) do
    statements[#statements + 1], reversals[#reversals + 1] = prepare(write.path, write.value)
  end
  if not statements[1] then return database:sync() end
  return database:confirm(statements, reversals)
end

---Writes nothing if that value is there already.
---@param path string
---@param value m2m.Value
---@param synced boolean whether it must be on the disk before this returns
---@return true?
---@return string? message
---@return string? code
function values.write(path, value, synced)
  if synced then return values.write_all { { path = path, value = value } } end
  local done, message, code = open_to_write()
  if not done then return nil, message, code end
  local statement = prepare(path, value)
  if not statement then return true end
  done, message, code = database:write(table.unpack(statement))
  if not done then return nil, message, code end
  database:sync_within(SYNC_WITHIN)
  return true
end

return values
