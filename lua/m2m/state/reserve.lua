-- Room on the disk that is kept for when it fills. SQLite cannot even delete without writing to its
-- log, and cannot use that log again until the database has grown to hold what is in it. So a file
-- holds that much room, and gives it up when a write fails.

local random = require "m2m.loop.random"
local uv = require "luv"

---@class m2m.Reserve
---@field private database m2m.Database
---@field private folder string
---@field disk_size number bytes
---@field private size integer bytes
---@field is_held boolean
---@field private growth integer bytes of records that may be in the log alone
local Reserve = { NAME = "reserve" }
Reserve.__index = Reserve

local LEAST_SIZE, MOST_SIZE, DISK_SHARE, BLOCK = 128 << 10, 256 << 10, 8, 16 << 10
local ROW_OVERHEAD = 32
local OWNER_ONLY = tonumber("600", 8)
-- Two pages are left for the splitting of others.
local SPARE = "SELECT (freelist_count - 2) * page_size FROM pragma_freelist_count, pragma_page_size"

---@return number bytes
function Reserve:free_space()
  local disk = uv.fs_statfs(self.folder)
  -- Some file systems report no size at all.
  return disk and disk.blocks > 0 and disk.bavail * 1.0 * disk.bsize or math.huge
end

---Its bytes are random, since flash file systems compress.
---@private
---@return boolean is_held
function Reserve:take()
  local path = self.folder .. "/" .. Reserve.NAME
  self.is_held = (uv.fs_stat(path) or { size = 0 }).size >= self.size
  local file = not self.is_held and self:free_space() >= 2 * self.size and uv.fs_open(path, "w", OWNER_ONLY)
  if not file then return self.is_held end
  self.is_held = true
  for _ = 1, self.size // BLOCK do
    self.is_held = self.is_held and uv.fs_write(file, random.bytes(BLOCK)) == BLOCK
  end
  uv.fs_close(file)
  if not self.is_held then uv.fs_unlink(path) end
  return self.is_held
end

---@param database m2m.Database
---@param folder string
---@return m2m.Reserve
function Reserve.new(database, folder)
  local self = setmetatable({ database = database, folder = folder, growth = 0 }, Reserve)
  local disk = uv.fs_statfs(folder)
  self.disk_size = disk and disk.blocks > 0 and disk.blocks * 1.0 * disk.bsize or math.huge
  self.size = self.disk_size < DISK_SHARE * MOST_SIZE and LEAST_SIZE or MOST_SIZE
  self:take()
  database.log:fit()
  return self
end

---@private
function Reserve:empty_log()
  self.growth = 0
  self.database.log:checkpoint "RESTART"
end

---The log is emptied when it is long too, and as a rule that is often enough.
---@private
function Reserve:measure_growth()
  local pages, file = self.database:value "PRAGMA page_count", uv.fs_stat(self.database.path)
  if pages and file then self.growth = math.max(0, pages * self.database.PAGE - file.size) end
end

---@param folder string
---@return true? was_held
function Reserve.give_up(folder)
  return (uv.fs_unlink(folder .. "/" .. Reserve.NAME))
end

function Reserve:make_room()
  Reserve.give_up(self.folder)
  self.is_held = false
  self:empty_log()
end

---With no room left to give up, the database must grow at once. If the log took that room first,
---it could never be emptied.
function Reserve:after_commit()
  if self.is_held then return end
  self:measure_growth()
  if self.growth > 0 then self:empty_log() end
end

---Ask before each record. While the reserve is given up, records may only fill the pages of those
---that have left, so that what room there is stays for sending.
---@param size integer
---@return boolean has_room
function Reserve:admits(size)
  local max_growth = self.size // 2
  size = size + ROW_OVERHEAD
  if self.growth + size > max_growth then self:measure_growth() end
  if self.growth + size > max_growth then self:empty_log() end
  self.growth = self.growth + size
  local is_roomy = size <= max_growth or self:free_space() >= 2 * size
  if is_roomy and (self.is_held or self:take()) then return true end
  return (self.database:value(SPARE) or 0) >= size
end

return Reserve
