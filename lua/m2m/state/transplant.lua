-- Reads a damaged database under the first page of a sound one. That page holds the schema, without which
-- SQLite reads nothing, and each database of one format begins its tables on the same pages.

local Database = require "m2m.state.database"
local Wal = require "m2m.state.wal"
local uv = require "luv"

local PAGE = Database.PAGE
local PAGE_COUNT_AT = 28

---@param path string
---@param descriptor integer of its copy, which gets the pages that the log has committed
local function apply_log(path, descriptor)
  local wal <close> = Wal.open(path)
  if not (wal and Wal.is_header(wal.header)) then return end
  local previous, pending, index = wal.header:sub(25), {}, 1
  for frame in function() return wal:read(index) end do
    previous = wal:checksum(frame, previous)
    if not wal:is_current(frame) or previous ~= frame:sub(17, 24) then return end
    local page, size = (">I4I4"):unpack(frame)
    pending[page], index = frame:sub(Wal.FRAME_HEADER + 1), index + 1
    if size > 0 then
      for number, bytes in pairs(pending) do uv.fs_write(descriptor, bytes, (number - 1) * PAGE) end
      pending = {}
    end
  end
end

---@param path string of the damaged one
---@param format integer
---@param scratch string a path for the copy
---@return m2m.Database?
return function(path, format, scratch)
  local model = Database.connect(scratch)
  if not model then return nil end
  model:prepare(format)
  model:close()
  local file = io.open(scratch, "rb")
  local first = file and file:read(PAGE)
  if file then file:close() end
  local copy = first and #first >= PAGE and uv.fs_copyfile(path, scratch) and uv.fs_open(scratch, "r+", 0)
  if not (first and copy) then return nil end
  apply_log(path, copy)
  uv.fs_write(copy, first, 0)
  uv.fs_write(copy, "\0\0\0\0", PAGE_COUNT_AT) -- SQLite then goes by the size of the file
  uv.fs_close(copy)
  return (Database.connect(scratch, true))
end
