-- The database in the state directory, which all its users in this agent share.

local Database = require "m2m.state.database"
local Owner = require "m2m.loop.owner"
local Reserve = require "m2m.state.reserve"
local directory = require "m2m.state.directory"
local log = require "m2m.base.log"
local schema = require "m2m.state.schema"
local soundness = require "m2m.state.soundness"
local uv = require "luv"

local state = { FILE = "state.db" }

---@type m2m.Database?, integer
local shared, users = nil, 0

-- SQLite has no code of its own for these. On a file that claims a format of ours, they mean damage.
local WRONG_SCHEMA = {
  ": no such column", ": no such table", ": table %S+ already exists$", ": unsupported file format$",
  ": duplicate column name",
}

---SQLite takes an empty file for a new one, and deletes the log beside it.
---@param folder string
---@param path string
---@return string? problem
local function find_cut(folder, path)
  local size = (uv.fs_stat(path) or { size = -1 }).size
  local was_used = uv.fs_stat(folder .. "/" .. Reserve.NAME) or (uv.fs_stat(path .. "-wal") or {}).size
  if size == 0 and was_used or size > 0 and size % Database.PAGE ~= 0 then return "it is cut short" end
end

---@param database m2m.Database
---@return any is_sound
---@return string? message
---@return string? code
local function examine(database)
  local verdict, message, code = database:format()
  -- A quick check would pass an index that differs from its table, on which a write fails later.
  if verdict then verdict, message, code = database:value "PRAGMA integrity_check(1)" end
  if verdict == nil or verdict == "ok" then return verdict, message, code end
  return nil, verdict:match "[^\n]*$", "corrupt"
end

---@param database m2m.Database of the latest format
---@return any is_sound
---@return string? message
---@return string? code
local function examine_rows(database)
  local name, message, code = database:value(soundness.query())
  if name then return nil, ("a row of %s makes no sense"):format(name), "corrupt" end
  if message then return nil, message, code end
  local is_damaged, warnings
  is_damaged, message, code = database:value(soundness.checksum_query())
  if is_damaged then warnings, message, code = require("m2m.state.purge").rows(database) end
  for _, warning in ipairs(warnings or {}) do log.warn("%s", warning) end
  -- Each row is checked again as it is read, so a disk with no room to delete them is no reason to stop.
  if code == "disk_full" then return true end
  return not message, message, code
end

---@param path string
---@return m2m.Database?
---@return string? message
---@return string? code
local function open(path)
  local database, message, code = Database.connect(path)
  local ready
  if database then ready, message, code = examine(database) end
  if ready then ready, message, code = database:prepare(schema.FORMAT) end
  if ready and path ~= Database.MEMORY then ready, message, code = examine_rows(database) end
  if ready then return database end
  if database then database:close(true) end
  for _, words in ipairs(WRONG_SCHEMA) do code = message:find(words) and "corrupt" or code end
  return nil, message, code
end

---It holds keys. SQLite gives its other files the mode of this one.
---@param path string
function state.create(path)
  local created = uv.fs_open(path, "a", tonumber("600", 8))
  if created then uv.fs_close(created) end
end

---@param folder string
---@return m2m.Database?
---@return string? message
---@return string? code
local function open_or_salvage(folder)
  local path = folder .. "/" .. state.FILE
  local database, code
  local message = uv.fs_stat(path .. ".new") and "its salvage was interrupted" or find_cut(folder, path)
  if not message then
    state.create(path)
    database, message, code = open(path)
    -- Even to read it, SQLite needs room for the index of its log.
    if code == "disk_full" and Reserve.give_up(folder) then database, message, code = open(path) end
    if code ~= "corrupt" then return database, message, code end
  end
  local salvaged
  salvaged, message, code = require "m2m.state.salvage"(folder, message)
  if not salvaged then return nil, message, code end
  return open(path)
end

---@param folder string
---@return m2m.Database?
---@return string? message
---@return string? code
local function recover_and_open(folder)
  local path = folder .. "/" .. state.FILE
  local was_killed = (uv.fs_stat(path .. "-wal") or { size = 0 }).size > 0
  local lost = was_killed and require "m2m.state.wal.recovery"(path) or 0
  local database, message, code = open_or_salvage(folder)
  if not database then return nil, message, code end
  database.reserve = Reserve.new(database, folder)
  -- A sync may have failed before the kill, so nothing new may rest on that log.
  if was_killed and database.log:checkpoint "RESTART" == "disk_full" then database.reserve:make_room() end
  -- Only a commit cuts a long log down, and while it has the disk's room no record is admitted to make one.
  if was_killed and not database.reserve.is_held then
    database:write("PRAGMA user_version = " .. schema.FORMAT)
  end
  if lost > 0 then require("m2m.state.purge").count(database, lost) end
  return database
end

---Pair each of these two with `release`.
---@return m2m.Database? database of its own, that writes nothing
---@return string? message
---@return string? code
function state.in_memory()
  return open(Database.MEMORY)
end

---@return m2m.Database?
---@return string? message
---@return string? code
function state.durable()
  if Owner.surroundings().keeps_no_state then return state.in_memory() end
  if not shared then
    local folder, message, code = directory.acquire()
    if not folder then return nil, message, code end
    shared, message, code = recover_and_open(folder)
    if not shared then
      directory.release()
      return nil, message, code
    end
  end
  users = users + 1
  return shared
end

---For a simulation: from now on `durable` gives one database in memory, which outlasts its users.
function state.keep_in_memory()
  shared, users = assert(state.in_memory()), 1
end

---@param database m2m.Database
function state.release(database)
  if database ~= shared then return database:close() end
  users = users - 1
  if users > 0 then return end
  shared = nil
  database:close()
  directory.release()
end

return state
