-- A log's file and the one before it, NAME and NAME.1. No call waits, and none syncs.

local uv = require "luv"

---@class m2m.LogFile
---@field path string
---@field private descriptor? integer
---@field private size integer while it is open
local LogFile = {}
LogFile.__index = LogFile

local OWNER_ONLY = tonumber("600", 8)
local MAX_READ = 256 << 10

---@param path string
---@return m2m.LogFile
function LogFile.new(path)
  return setmetatable({ path = path, size = 0 }, LogFile)
end

---Anything but a plain file is left alone: a pipe would hold the agent up.
---@param path string
---@param flags string
---@return integer? descriptor
---@return integer|string size or the problem
local function open(path, flags)
  local found = uv.fs_lstat(path)
  if found and found.type ~= "file" then return nil, "it is not a plain file" end
  local descriptor, problem = uv.fs_open(path, flags, OWNER_ONLY)
  if not descriptor then return nil, problem --[[@as string]] end
  return descriptor, found and found.size or 0
end

function LogFile:close()
  if self.descriptor then uv.fs_close(self.descriptor) end
  self.descriptor = nil
end

---Opens it, unless it is open.
---@return integer? size
---@return string? problem
function LogFile:measure()
  if self.descriptor then return self.size end
  local descriptor, size = open(self.path, "a+")
  if not descriptor then return nil, size --[[@as string]] end
  self.descriptor, self.size = descriptor, size --[[@as integer]]
  -- A power cut can leave half a line, which the next must not be joined to.
  if self.size > 0 and uv.fs_read(descriptor, 1, self.size - 1) ~= "\n" then return self:append "\n" end
  return self.size
end

---Writes all of the text, or none.
---@param text string
---@return integer? size of the file
---@return string? problem
function LogFile:append(text)
  local size, problem = self:measure()
  if not size then return nil, problem end
  local count, cause = uv.fs_write(self.descriptor, text, -1)
  if count == #text then
    self.size = size + count
    return self.size
  end
  if count then uv.fs_ftruncate(self.descriptor, size) end
  self:close()
  return nil, cause or "the disk is full"
end

---@return boolean? done
---@return string? problem
function LogFile:rotate()
  self:close()
  return uv.fs_rename(self.path, self.path .. ".1")
end

---@return number? seconds since it was last rotated, by the wall clock
function LogFile:age()
  local older = uv.fs_lstat(self.path .. ".1")
  return older and os.time() - older.ctime.sec
end

---@param path string
---@return string text that is empty or ends a line
local function read_end(path)
  local descriptor, size = open(path, "r")
  if not descriptor then return "" end
  ---@cast size integer
  local text = uv.fs_read(descriptor, math.min(size, MAX_READ), math.max(0, size - MAX_READ)) or ""
  uv.fs_close(descriptor)
  if text == "" or text:sub(-1) == "\n" then return text end
  return text .. "\n"
end

---@return string older
---@return string newer
function LogFile:read()
  return read_end(self.path .. ".1"), read_end(self.path)
end

function LogFile:remove()
  self:close()
  uv.fs_unlink(self.path .. ".1")
  uv.fs_unlink(self.path)
end

return LogFile
