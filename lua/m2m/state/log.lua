-- The life of a database's write-ahead log: when it is synced, and when it is emptied into the database.
--
-- After a sync has failed, a later one that succeeds proves nothing, so the log is *unsound* until its
-- frames have been written and synced anew. SQLite would hide such a failure in a checkpoint of its own,
-- so we make the checkpoints.

local directory = require "m2m.state.directory"
local uv = require "luv"

---@class m2m.StateLog
---@field is_unsound? boolean
---@field limit integer frames at which it should be emptied
---@field private handle table
---@field private path string of the database
---@field private synced integer frames that are known to be on the disk
local Log = {}
Log.__index = Log

local FRAME, FEWEST_FRAMES, MOST_FRAMES = 4120, 16, 1000

---@param handle table
---@param path string
---@return m2m.StateLog
function Log.new(handle, path)
  return setmetatable({ handle = handle, path = path, synced = 0, limit = MOST_FRAMES }, Log)
end

---Lets it have half of the room that is left, so that it gives way as records fill a small disk.
function Log:fit()
  local disk, file = uv.fs_statfs(self.path), uv.fs_stat(self.path .. "-wal")
  local limit = MOST_FRAMES
  -- Some file systems report no size at all.
  if disk and disk.blocks > 0 then
    local room = disk.bavail * 1.0 * disk.bsize + (file and file.size or 0)
    -- In steps, since each text of a statement is kept.
    while limit > FEWEST_FRAMES and limit * FRAME > room / 2 do limit = limit * 3 // 4 end
  end
  self.limit = limit
  self.handle:run(("PRAGMA journal_size_limit = %d"):format((limit + limit // 16 + 1) * FRAME))
end

---@param mode "PASSIVE"|"RESTART"
---@return string? code of the failure
function Log:checkpoint(mode)
  local _, _, code = self.handle:run(("PRAGMA wal_checkpoint(%s)"):format(mode))
  self.synced = 0 -- the next commit may be its first frame again
  if self.handle:take_sync_failure() then self.is_unsound = true end
  self:fit()
  return code
end

---@private
---@return true?
---@return string? message
---@return string? code
function Log:repair()
  local wal <close>, cause = require("m2m.state.wal").open(self.path)
  if not wal then return nil, cause, "storage" end
  local is_written = wal:rewrite(self.synced + 1, self.handle:log_frames())
  if is_written then return self.handle:sync() end
  if is_written == false then return nil, "its log cannot be written again after a failed sync", "storage" end
  local message = "a failed sync has lost a part of its log"
  if directory.on_damage then directory.on_damage(("%s: %s"):format(self.path, message)) end
  return nil, message, "corrupt"
end

---@return true?
---@return string? message
---@return string? code
---@return string? setback a failure that it has got over
function Log:sync()
  local done, message, code, setback
  if not self.is_unsound then done, setback = self.handle:sync() end
  if not done then done, message, code = self:repair() end
  self.is_unsound = not done
  if done then self.synced = self.handle:log_frames() end
  return done, message, code, setback
end

return Log
