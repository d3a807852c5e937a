-- Entries that wait for the disk. They are in a file system in RAM, so they outlast the process and
-- wear no flash. Its folder is there only while some wait.

local LogFile = require "m2m.agent.diagnosis.log_file"
local log = require "m2m.base.log"
local uv = require "luv"

---@class m2m.LogBuffer
---@field private folder string
---@field private user integer who owns the state
---@field private file m2m.LogFile
---@field private is_open? boolean
local LogBuffer = {}
LogBuffer.__index = LogBuffer

local FILE_SIZE = 60 << 10
local PRIVATE_FOLDER = tonumber("700", 8)
-- Each file but the first starts with this. It is true once the file before it has been replaced.
local GAP = "log: entries before this one came too fast, and were dropped"

---The name comes from a file that is never written, so a new state directory at the same path gets another.
---@param state string
---@return m2m.LogBuffer
function LogBuffer.new(state)
  local lock = uv.fs_stat(state .. "/control.lock") or { ino = 0, mtime = { sec = 0, nsec = 0 } }
  -- systemd empties /dev/shm of a service's files when that ends, and names a folder that it keeps.
  local parent = (os.getenv "RUNTIME_DIRECTORY" or ""):match "^/[^:]*" or "/dev/shm"
  local folder = ("%s/m2m-log-%x-%x-%x"):format(parent, lock.ino, lock.mtime.sec, lock.mtime.nsec)
  return setmetatable({ folder = folder, user = lock.uid, file = LogFile.new(folder .. "/log") }, LogBuffer)
end

---Anyone can make a folder of that name, so its owner is checked.
---@return boolean
function LogBuffer:exists()
  local found = uv.fs_lstat(self.folder)
  return found ~= nil and found.type == "directory" and found.uid == self.user
end

---@param entry string
---@return boolean is_stored
function LogBuffer:append(entry)
  if not self.is_open then
    uv.fs_mkdir(self.folder, PRIVATE_FOLDER)
    if not self:exists() then return false end
  end
  local size = self.file:measure()
  if size and size + #entry > FILE_SIZE then
    if not self.file:rotate() then return false end
    entry = log.format("warn", GAP) .. entry
  end
  self.is_open = self.file:append(entry) ~= nil
  return self.is_open
end

---@return string text
function LogBuffer:read()
  if not self:exists() then return "" end
  local older, newer = self.file:read()
  return older .. newer:gsub("^%S+ WARN  " .. GAP .. "\n", "")
end

function LogBuffer:close()
  self.is_open = false
  self.file:close()
end

function LogBuffer:clear()
  self:close()
  if not self:exists() then return end
  self.file:remove()
  uv.fs_rmdir(self.folder)
end

return LogBuffer
