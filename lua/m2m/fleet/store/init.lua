-- All that the fleet server keeps, in SQLite. No SQL is outside this folder, and its interface is the
-- methods here and those of its parts, which speak only of records.
--
-- A change takes effect at once for the methods that serve devices, and reports no failure of its
-- own: `settle` waits for the disk and tells. Methods marked "synced" see only what is on the disk,
-- do a bounded amount of work, and raise a refusal if they fail.

local Commands = require "m2m.fleet.store.sqlite.commands"
local Database = require "m2m.fleet.store.sqlite.database"
local Devices = require "m2m.fleet.store.sqlite.devices"
local File = require "m2m.fleet.store.sqlite.file"
local History = require "m2m.fleet.store.sqlite.history"
local Notes = require "m2m.fleet.store.sqlite.notes"
local Unpublished = require "m2m.fleet.store.sqlite.unpublished"
local Updates = require "m2m.fleet.store.sqlite.updates"
local clock = require "m2m.loop.clock"
local refusal = require "m2m.fleet.refusal"

---@class m2m.FleetStore
---@field devices m2m.StoredDevices
---@field history m2m.StoredHistory
---@field commands m2m.StoredCommands
---@field updates m2m.StoredUpdates
---@field notes m2m.StoredNotes
---@field unpublished m2m.StoredUnpublished
---@field on_rollback? fun() hears that the changes since the last commit are undone
---@field private database m2m.FleetDatabase
local Store = {}
Store.__index = Store

local DOUBT = 60 -- seconds

---@param path string
---@return m2m.FleetStore?
---@return string? message
---@return string? code
function Store.open(path)
  local file, message, code = File.open(path)
  if not file then return nil, message, code end
  local database = Database.new(file)
  local devices = Devices.new(database)
  local self = setmetatable({
    database = database, devices = devices, history = History.new(database, devices),
    commands = Commands.new(database), updates = Updates.new(database), notes = Notes.new(database),
    unpublished = Unpublished.new(database),
  }, Store)
  function database.before_commit()
    if self.history.uncommitted > 0 then database:join().is_proof = true end
    self.devices:flush()
    self.history:flush()
  end
  function database.on_rollback()
    self.devices:forget_all()
    self.history:forget_all()
    self.unpublished:forget_all()
    if self.on_rollback then self.on_rollback() end
  end
  return self
end

---Waits until every change so far is on the disk.
---@return true? kept nil if those since the last commit are undone
---@return string? message
function Store:settle()
  return self.database:settle()
end

---As `settle`, but it raises a refusal.
function Store:sync()
  local kept, message = self.database:settle()
  if not kept then refusal.raise("storage", "%s", message) end
end

---As `settle`, for a caller that does not wait.
---@param fn fun(kept: boolean)
---@return boolean will_call false if there is nothing to wait for
function Store:when_settled(fn)
  return self.database:when_settled(fn)
end

---Commits now, and not as the turn ends. Only for between one whole change and the next.
function Store:commit()
  self.database:commit()
end

---Undoes the changes since the last commit, and those that follow in this turn.
---@param problem string
function Store:fail(problem)
  self.database:fail(problem)
end

---@return boolean whether what is read and changed now counts for nothing
function Store:is_failing()
  return self.database:is_failing()
end

---@param fn fun() called once the changes so far are on the disk, and never if they are undone
function Store:after_commit(fn)
  table.insert(self.database:join(), fn)
end

---@return {commits: integer, failures: integer, problem: string?}
function Store:condition()
  local database = self.database
  return { commits = database.commits, failures = database.failures, problem = database.problem }
end

---Call it now and then. A full disk may still take small changes, so after a failure only stored
---values show that it works; or else, once nothing has failed for a while, this write.
function Store:probe()
  local database = self.database
  if not database.problem or clock.now() - database.failed_at < DOUBT then return end
  self.notes:set_bookmark("", tostring(database.failures))
  database:join().is_proof = true
end

---Synced.
---@return integer bytes
function Store:size()
  return Database.first(self.database:read "PRAGMA page_count")
    * Database.first(self.database:read "PRAGMA page_size")
end

function Store:close()
  self.database:close()
end

return Store
