-- The agent's SQLite database: opening it, its schema, and its transactions.

local directory = require "m2m.store.directory"
local uv = require "luv"

---@class m2m.Database
---@field path string
---@field in_use table<string, true> the outboxes that are open on it
---@field private handle userdata
---@field private users integer
---@field private syncing? boolean whether commits wait for the disk
local Database = {}
Database.__index = Database

local MEMORY = ":memory:"
local OWNER_ONLY = tonumber("600", 8)

-- Entry n takes a database from version n - 1 to version n. A released entry never changes.
local MIGRATIONS = {
  {
    [[CREATE TABLE outboxes (
        id INTEGER PRIMARY KEY, name BLOB NOT NULL UNIQUE, batch BLOB, batch_last INTEGER)]],
    [[CREATE TABLE records (
        outbox INTEGER NOT NULL, sequence INTEGER NOT NULL, bytes BLOB NOT NULL,
        PRIMARY KEY (outbox, sequence)) WITHOUT ROWID]],
    [[CREATE TABLE set_aside (
        id INTEGER PRIMARY KEY, outbox INTEGER NOT NULL, bytes BLOB NOT NULL,
        reason BLOB NOT NULL, time INTEGER NOT NULL)]],
    [[CREATE TABLE commands (
        id INTEGER PRIMARY KEY, outbox INTEGER NOT NULL, ticket INTEGER NOT NULL, hash BLOB NOT NULL,
        response BLOB, UNIQUE (outbox, ticket, hash))]],
    [[CREATE TABLE secrets (
        outbox INTEGER NOT NULL, name BLOB NOT NULL, value BLOB NOT NULL,
        PRIMARY KEY (outbox, name)) WITHOUT ROWID]],
  },
}

---@type m2m.Database?
local shared

---@param sql string
---@param ... integer|number|string|nil
---@return any[][]|true|nil rows true for a statement that gives none
---@return string? message
---@return string? code
function Database:run(sql, ...)
  local rows, message, code = self.handle:run(sql, ...)
  if rows then return rows end
  return nil, ("%s: %s"):format(self.path, message), code
end

---Sets whether the commits that follow wait for the disk. If not, they still survive the process.
---@param syncing boolean
function Database:set_syncing(syncing)
  if syncing == self.syncing then return end
  local set = self:run(syncing and "PRAGMA synchronous = FULL" or "PRAGMA synchronous = NORMAL")
  if set then self.syncing = syncing end
end

---Runs all of the statements, or none.
---@param statements table[] each is SQL and then its values, none of them nil
---@return true?
---@return string? message
---@return string? code
function Database:transaction(statements)
  local done, message, code = self:run "BEGIN IMMEDIATE"
  for _, statement in ipairs(statements) do
    if done then done, message, code = self:run(table.unpack(statement)) end
  end
  if done then done, message, code = self:run "COMMIT" end
  if not done then self:run "ROLLBACK" end
  return done, message, code
end

---@private
---@return any prepared
---@return string? message
---@return string? code
function Database:prepare()
  local rows, message, code = self:run "PRAGMA user_version"
  if not rows then return nil, message, code end
  local version = rows[1][1]
  if version > #MIGRATIONS then
    return nil, ("%s was written by a newer m2m (format %d)"):format(self.path, version), "format"
  end
  local statements = {}
  for step = version + 1, #MIGRATIONS do
    for _, sql in ipairs(MIGRATIONS[step]) do statements[#statements + 1] = { sql } end
    statements[#statements + 1] = { "PRAGMA user_version = " .. step }
  end
  self:run "PRAGMA cache_size = -256" -- KiB
  rows, message, code = self:run "PRAGMA journal_mode = WAL"
  if not rows or not statements[1] then return rows, message, code end
  return self:transaction(statements)
end

---@param path string
---@return m2m.Database?
---@return string? message
---@return string? code
local function open(path)
  local handle, message, code = require("m2m.sys.sqlite").open(path)
  if not handle then return nil, ("%s: %s"):format(path, message), code end
  local self = setmetatable({ handle = handle, path = path, users = 1, in_use = {} }, Database)
  local prepared
  prepared, message, code = self:prepare()
  if prepared then return self end
  handle:close()
  return nil, message, code
end

---@return m2m.Database? database of its own, that writes nothing
---@return string? message
---@return string? code
function Database.in_memory()
  return open(MEMORY)
end

---@return m2m.Database? database in the state directory, which all its users share
---@return string? message
---@return string? code
function Database.durable()
  if shared then
    shared.users = shared.users + 1
    return shared
  end
  local path, message, code = directory.acquire()
  if not path then return nil, message, code end
  path = path .. "/state.db"
  -- It holds keys. SQLite gives its other files the mode of this one.
  local created = uv.fs_open(path, "a", OWNER_ONLY)
  if created then uv.fs_close(created) end
  shared, message, code = open(path)
  if not shared then directory.release() end
  return shared, message, code
end

---Each user calls this once.
function Database:release()
  self.users = self.users - 1
  if self.users > 0 then return end
  self.handle:close()
  if self == shared then
    shared = nil
    directory.release()
  end
end

return Database
