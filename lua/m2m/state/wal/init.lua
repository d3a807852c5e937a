-- SQLite's write-ahead log as a file: a header, and then frames of one page each. A frame's checksum goes
-- on from that of the frame before. SQLite has no lock on this file, so we may open and close it.

local sqlite = require "m2m.sys.sqlite"
local uv = require "luv"

---@class m2m.Wal
---@field header string
---@field private descriptor integer
local Wal = { HEADER = 32, FRAME_HEADER = 24, FRAME = 24 + 4096 }
Wal.__index = Wal

---@param database string its path
---@return m2m.Wal?
---@return string? message
function Wal.open(database)
  local descriptor, message = uv.fs_open(database .. "-wal", "r+", 0)
  if not descriptor then return nil, tostring(message) end
  local header = uv.fs_read(descriptor, Wal.HEADER, 0) or ""
  return (setmetatable({ descriptor = descriptor, header = header }, Wal))
end

---@param index integer of a frame, from 1; or 0 for the header
---@return integer
local function offset_of(index)
  return index == 0 and 0 or Wal.HEADER + (index - 1) * Wal.FRAME
end

---@param index integer
---@return string? frame nil past the last whole one
function Wal:read(index)
  local frame = uv.fs_read(self.descriptor, Wal.FRAME, offset_of(index))
  return frame and #frame == Wal.FRAME and frame or nil
end

---@param index integer of a frame; or 0 for the header
---@param bytes string
---@return boolean is_written
function Wal:write(index, bytes)
  return uv.fs_write(self.descriptor, bytes, offset_of(index)) == #bytes
end

---Ends the file after that many frames, and syncs it.
---@param count integer
function Wal:cut(count)
  uv.fs_ftruncate(self.descriptor, offset_of(count + 1))
  uv.fs_fsync(self.descriptor)
end

---@return boolean
function Wal:is_big_endian()
  return self.header:byte(4) & 1 == 1
end

---@param header string
---@return boolean
function Wal.is_header(header)
  if #header < Wal.HEADER or header:sub(1, 3) ~= "\x37\x7f\x06" then return false end
  local first, second = sqlite.wal_sum(header:sub(1, 24), 0, 0, header:byte(4) & 1 == 1)
  return (">I4I4"):pack(first, second) == header:sub(25)
end

---@param frame string
---@param previous string the checksum of the frame before, or of the header
---@return string checksum that it should have
function Wal:checksum(frame, previous)
  local first, second = (">I4I4"):unpack(previous)
  local covered = frame:sub(1, 8) .. frame:sub(Wal.FRAME_HEADER + 1)
  return (">I4I4"):pack(sqlite.wal_sum(covered, first, second, self:is_big_endian()))
end

---@param frame string
---@return boolean whether it was written since the log last began again
function Wal:is_current(frame)
  return frame:sub(9, 16) == self.header:sub(17, 24)
end

---Linux marks the pages that a sync failed to write as clean, so only writing them anew brings them to
---the next sync.
---@param first integer
---@param last integer it goes on past this one while they are whole
---@return boolean? is_written nil if the system has already forgotten one of those frames
function Wal:rewrite(first, last)
  if not Wal.is_header(self.header) then return last == 0 or nil end
  local before = first > 1 and self:read(first - 1)
  local previous = before and before:sub(17, 24) or self.header:sub(25)
  for index = first, math.maxinteger do
    local frame = self:read(index)
    if not (frame and self:is_current(frame) and self:checksum(frame, previous) == frame:sub(17, 24)) then
      if index <= last then return nil end
      break
    end
    previous = frame:sub(17, 24)
    if not self:write(index, frame) then return false end
  end
  return self:write(0, self.header)
end

function Wal:__close()
  uv.fs_close(self.descriptor)
end

return Wal
