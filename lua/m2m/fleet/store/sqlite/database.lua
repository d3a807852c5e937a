-- Group commit. All that is written in one turn of the loop joins one transaction, which is committed
-- and synced as the turn ends. So changes made with no wait between them are kept or lost together.
-- Once a statement fails, the rest of its group does nothing, and `settle` tells everyone in it.

local Future = require "m2m.loop.future"
local clock = require "m2m.loop.clock"
local jobs = require "m2m.loop.jobs"
local log = require "m2m.base.log"
local refusal = require "m2m.fleet.refusal"

---@class m2m.CommitGroup
---@field outcome m2m.Future
---@field listeners fun(kept: boolean)[]
---@field problem? string
---@field is_proof? boolean if it is committed, the disk counts as working again
---@field [integer] fun() to call once it is committed

---@class m2m.FleetDatabase
---@field commits integer
---@field failures integer
---@field problem? string why a group failed, until a proof is committed
---@field failed_at? number
---@field before_commit fun()
---@field on_rollback fun()
---@field private file m2m.FleetFile
---@field private group? m2m.CommitGroup
---@field private closed? boolean
local Database = {}
Database.__index = Database

local NOTHING = {}

---@param file m2m.FleetFile
---@return m2m.FleetDatabase
function Database.new(file)
  return setmetatable({ file = file, commits = 0, failures = 0 }, Database)
end

---@return m2m.CommitGroup group the one that is open, or a new one
function Database:join()
  if self.group then return self.group end
  local group = { outcome = Future.new(), listeners = {} }
  self.group = group
  group.problem = self.closed and "the server is closed" or select(2, self.file.writer:run "BEGIN IMMEDIATE")
  jobs.defer(function() if self.group == group then self:commit() end end, group)
  return group
end

---@param problem string
function Database:fail(problem)
  local group = self:join()
  group.problem = group.problem or problem
end

---@return boolean whether what is read and written now counts for nothing
function Database:is_failing()
  return self.group ~= nil and self.group.problem ~= nil
end

---Reads what has been written, committed or not.
---@param sql string
---@param ... integer|number|string|nil
---@return any[][] rows none on failure
function Database:peek(sql, ...)
  if self.closed or self.group and self.group.problem then return NOTHING end
  local rows, problem = self.file.writer:run(sql, ...)
  if not rows then self:fail(problem) end
  return rows or NOTHING
end

---@param sql string
---@param ... integer|number|string|nil
---@return any[][] rows that it returns; none on failure
function Database:write(sql, ...)
  local group = self.group or self:join()
  if group.problem then return NOTHING end
  local rows, problem = self.file.writer:run(sql, ...)
  group.problem = problem
  return rows or NOTHING
end

---Reads what has been synced, and raises a refusal on failure.
---@param sql string
---@param ... integer|number|string|nil
---@return any[][] rows with `is_cut` if they were too large to give them all
function Database:read(sql, ...)
  if self.closed then refusal.raise("closed", "the server is closed") end
  local rows, problem = self.file.reader:run(sql, ...)
  return rows or refusal.raise("storage", "cannot read the database: %s", problem)
end

---@param rows any[][]
---@return any value the first of the first
function Database.first(rows)
  return rows[1] and rows[1][1]
end

---@private
---@param problem string
function Database:roll_back(problem)
  if self.closed then return end
  self.file.writer:run "ROLLBACK"
  self.failures, self.failed_at = self.failures + 1, clock.now()
  log.limited("fleet: cannot write to %s: %s", self.file.path, problem)
  jobs.protect(self.on_rollback)
end

function Database:commit()
  local group = self.group
  if not group then return end
  if not jobs.protect(self.before_commit) then self:fail "an internal error" end
  self:write "COMMIT"
  self.group = nil
  local message = group.problem and "cannot write to the database: " .. group.problem
  if message or group.is_proof then self.problem = message end
  group.outcome:resolve(not message or nil, message)
  for _, fn in ipairs(group.listeners) do jobs.defer(fn, not group.problem) end
  if group.problem then return self:roll_back(group.problem) end
  self.commits = self.commits + 1
  for _, fn in ipairs(group) do jobs.protect(fn) end
end

---Waits until all that has been written is on the disk.
---@return true?
---@return string? message
function Database:settle()
  if not self.group then return true end
  return self.group.outcome:wait()
end

---@param fn fun(kept: boolean) called after the next commit
---@return boolean will_call false if all that has been written is on the disk
function Database:when_settled(fn)
  if self.group then table.insert(self.group.listeners, fn) end
  return self.group ~= nil
end

function Database:close()
  self:commit()
  self.closed = true
  self.file:close()
end

return Database
