-- A connection to the agent's SQLite database. A commit survives the process at once, and a power
-- cut once it is synced, which many commits can share.

local Future = require "m2m.loop.future"
local Log = require "m2m.state.log"
local Timer = require "m2m.state.timer"
local clock = require "m2m.loop.clock"
local directory = require "m2m.state.directory"
local jobs = require "m2m.loop.jobs"
local log = require "m2m.base.log"
local need = require "m2m.base.need"
local schema = require "m2m.state.schema"
local task = require "m2m.loop.task"

---@class m2m.Database
---@field path string
---@field in_use table<string, m2m.Outbox> those that are open on it, by name
---@field reserve? m2m.Reserve
---@field private handle userdata
---@field log m2m.StateLog
---@field private timer m2m.UpkeepTimer
---@field private reversal? table[] statements that take back what could not be confirmed
---@field private is_dirty? boolean a commit has not been synced
---@field private is_closed? boolean
---@field private sync_by? number
---@field private synced? m2m.Future while a sync is due in this turn
local Database = {}
Database.__index = Database

Database.MEMORY, Database.PAGE = ":memory:", 4096

local OLDEST_SQLITE = 3025000 -- the first that renames a column
local SYNC_RETRY = 5

---@param path string
---@param read_only? boolean
---@return m2m.Database? database of whatever format it has
---@return string? message
---@return string? code
function Database.connect(path, read_only)
  local sqlite = need "m2m.sys.sqlite"
  if sqlite.VERSION < OLDEST_SQLITE then
    local found = ("%d.%d"):format(sqlite.VERSION // 1000000, sqlite.VERSION // 1000 % 1000)
    return nil, "m2m needs SQLite 3.25 or later, and this is " .. found, "storage"
  end
  -- Without a map, SQLite can use a log only if it has the file to itself, which takes a writer's lock.
  local is_alone = directory.refuses_maps(path)
  local handle, message, code = sqlite.open(path, read_only and not is_alone)
  if not handle then return nil, ("%s: %s"):format(path, message), code end
  if is_alone then handle:run "PRAGMA locking_mode = EXCLUSIVE" end
  local self = setmetatable({ handle = handle, path = path, in_use = {} }, Database)
  -- Made now, the timer also has our resources closed before the finalizer of `handle` runs.
  self.timer, self.log = Timer.new(Database.sync, self), Log.new(handle, path)
  return self
end

---@param sql string
---@param ... integer|number|string|nil
---@return any[][]|true|nil rows true for a statement that gives none
---@return string? message
---@return string? code
function Database:run(sql, ...)
  local rows, message, code = self.handle:run(sql, ...)
  if rows then return rows end
  message = ("%s: %s"):format(self.path, message)
  if code == "corrupt" and self.reserve and directory.on_damage then directory.on_damage(message) end
  return nil, message, code
end

---@param sql string
---@param ... integer|number|string|nil
---@return any value the first of the first row
---@return string? message
---@return string? code
function Database:value(sql, ...)
  local rows, message, code = self:run(sql, ...)
  return rows and rows[1] and rows[1][1], message, code
end

---@param sql string
---@param ... integer|number|string|nil
---@return any[][] rows none on failure
function Database:rows(sql, ...)
  return self:run(sql, ...) or {}
end

---For a damaged database.
---@param sql string
---@param fn fun(row: any[]) gets each row, until one cannot be read
---@return boolean is_complete
function Database:each(sql, fn)
  return self.handle:each(sql, fn)
end

---@return integer? format
---@return string? message
---@return string? code "format" if it is newer than we know
function Database:format()
  local format, message, code = self:value "PRAGMA user_version"
  if not format or format == schema.FORMAT then return format, message, code end
  return require("m2m.state.migration").check(schema, self.path, format)
end

---Brings it up to a format, and readies it for writing.
---@param wanted integer
---@return any prepared
---@return string? message
---@return string? code
function Database:prepare(wanted)
  local format, message, code = self:format()
  if not format then return nil, message, code end
  self:run("PRAGMA page_size = " .. Database.PAGE)
  self:run "PRAGMA cache_size = -256" -- KiB
  self:run "PRAGMA secure_delete = FAST" -- or else each page that is freed takes room in the log
  self.handle:watch_log()
  self.log:fit()
  self:run "PRAGMA temp_store = MEMORY"
  local mode
  mode, message, code = self:run "PRAGMA journal_mode = WAL"
  self:run "PRAGMA synchronous = NORMAL"
  if not mode or format == wanted then return mode, message, code end
  return self:commit(require("m2m.state.migration").run, schema, format, wanted)
end

local Unfinished = {}

-- An error, such as running out of memory, must not leave a transaction open for later writes to join.
function Unfinished:__close()
  if self.handle then self.handle:run "ROLLBACK" end
end

---@private
---@param statements table[]
---@return true?
---@return string? message
---@return string? code
function Database:run_all(statements)
  local unfinished <close> = setmetatable({ handle = self.handle }, Unfinished)
  local done, message, code = self:run "BEGIN IMMEDIATE"
  for _, statement in ipairs(statements) do
    if done then done, message, code = self:run(table.unpack(statement, 1, statement.n)) end
  end
  if done then done, message, code = self:run "COMMIT" end
  if done then unfinished.handle = nil end
  return done, message, code
end

---@private
---@param method function
---@param ... any
---@return true?
---@return string? message
---@return string? code
function Database:commit(method, ...)
  local done, message, code = method(self, ...)
  if code == "disk_full" and self.reserve then
    self.reserve:make_room()
    done, message, code = method(self, ...)
  end
  if not done or self.path == Database.MEMORY then return done, message, code end
  self.is_dirty = true
  if self.handle:log_frames() >= self.log.limit then
    if self.log:checkpoint "PASSIVE" == "disk_full" and self.reserve then self.reserve:make_room() end
  end
  if self.reserve then self.reserve:after_commit() end
  return done
end

---@param sql string
---@param ... integer|number|string|nil
---@return true?
---@return string? message
---@return string? code
function Database:write(sql, ...)
  return self:commit(self.run, sql, ...)
end

---Runs all of the statements, or none.
---@param statements table[] each is SQL and then its values; packed, if any is nil
---@return true?
---@return string? message
---@return string? code
function Database:transaction(statements)
  return self:commit(self.run_all, statements)
end

---Puts every commit so far on the disk.
---@return true?
---@return string? message
---@return string? code
function Database:sync()
  if self.is_closed then return true end
  local done, message, code, setback = true, nil, nil, nil
  if self.reversal then done, message, code = self:transaction(self.reversal) end
  if done then self.reversal = nil end
  if done and (self.is_dirty or self.log.is_unsound) then
    done, message, code, setback = self.log:sync()
    message = message and ("%s: %s"):format(self.path, message)
  end
  if not done then log.limited("cannot sync %s", message) end
  if done and setback then log.limited("a sync of %s failed, and was made good: %s", self.path, setback) end
  local synced = self.synced
  if self.sync_by then self.timer:stop() end
  self.is_dirty, self.sync_by, self.synced = not done, nil, nil
  for _, outbox in pairs(self.in_use) do outbox:on_sync(message, code) end
  if synced then synced:resolve(done, message, code) end
  if not done then self:sync_within(SYNC_RETRY) end
  return done, message, code
end

---Ask before a write that someone will rely on. It costs nothing unless a sync has failed.
---@return true?
---@return string? message
---@return string? code
function Database:ensure_sound()
  if self.log.is_unsound or self.reversal then return self:sync() end
  return true
end

---Takes back changes whose sync has failed: now, or else before anything more is confirmed.
---@param statements table[]
function Database:revert(statements)
  if self:transaction(statements) then return end
  self.reversal = self.reversal or {}
  table.move(statements, 1, #statements, #self.reversal + 1, self.reversal)
end

---Runs the statements and puts them on the disk, or else leaves all as it was.
---@param statements table[]
---@param reversal table[] statements that undo them
---@return true?
---@return string? message
---@return string? code
function Database:confirm(statements, reversal)
  local done, message, code = self:ensure_sound()
  if done then done, message, code = self:transaction(statements) end
  if not done then return nil, message, code end
  done, message, code = self:sync()
  if not done then self:revert(reversal) end
  return done, message, code
end

---@param seconds number with 0, at the end of this turn of the loop
function Database:sync_within(seconds)
  if not self.is_dirty or self.is_closed then return end
  local now, due = clock.now(), self.sync_by
  if seconds == 0 then
    if not self.synced then jobs.defer(Database.sync, self) end
    self.synced = self.synced or Future.new()
  elseif due and now >= due then
    self:sync() -- a script that is busy writing gives the loop no turn
  elseif not due or now + seconds < due then
    self.sync_by = now + seconds
    self.timer:start(seconds)
  end
end

---As `sync`, but a task waits for one that it shares with the others of this turn.
---@return true?
---@return string? message
---@return string? code
function Database:await_sync()
  if not (self.is_dirty and task.current()) then return self:sync() end
  self:sync_within(0)
  return self.synced:wait()
end

---@param untouched? boolean leaves its files just as they are
function Database:close(untouched)
  if not untouched then self:sync() end
  self.timer:close()
  self.is_closed, self.is_dirty, self.sync_by = true, false, nil
  self.handle:close(untouched)
end

return Database
