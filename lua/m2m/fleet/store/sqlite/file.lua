-- Opens the fleet's database file: locks it, refuses one that is not ours, and brings it up to date.

local files = require "m2m.state.files"
local migration = require "m2m.state.migration"
local posix = require "m2m.sys.posix"
local refusal = require "m2m.fleet.refusal"
local schema = require "m2m.fleet.store.sqlite.schema"
local sqlite = require "m2m.base.need" "m2m.sys.sqlite"
local uv = require "luv"

---@class m2m.FleetFile
---@field path string
---@field writer userdata
---@field reader userdata sees only what has been committed
---@field private lock userdata
local File = {}
File.__index = File

local OWNER_ONLY = tonumber("600", 8)
local HEADER = ">c16 c44 i4 c4 i4" -- SQLite's tag, the format and the application's id, among others
local OLDEST_SQLITE = 3035000 -- the first with RETURNING
local MAX_RESULT = 4 << 20

local SETTINGS = {
  "journal_mode = WAL", "synchronous = FULL", "cache_size = -32768", "temp_store = MEMORY",
  "secure_delete = FAST", "wal_autocheckpoint = 8192", "journal_size_limit = 67108864",
}

---@private
---@generic T
---@param result T?
---@param message? string
---@return T
function File:must(result, message)
  return result or refusal.raise("storage", "%s: %s", self.path, message)
end

---@private
function File:take_lock()
  local lock, errno = posix.lock(self.path)
  self.lock = lock
  if lock then return end
  local words, name = uv.translate_sys_error(errno)
  if name == "EAGAIN" then refusal.raise("locked", "%s is in use by another server", self.path) end
  local stat = name == "EACCES" and uv.fs_stat(self.path)
  if stat and stat.uid ~= uv.getuid() then
    refusal.raise("storage", "cannot open %s: permission denied: it belongs to user %d, and the server runs "
      .. "as user %d; give it to that user with chown", self.path, stat.uid, uv.getuid())
  end
  refusal.raise("storage", "cannot open %s: %s", self.path, (words:gsub("^%u+: ", "")))
end

---@private
---@param format integer
function File:check_format(format)
  local _, message, code = migration.check(schema, self.path, format)
  if code then refusal.raise(code, "%s", message) end
end

---Reads the header itself, since SQLite would recover a stranger's journal just by looking.
---@private
function File:check_header()
  local descriptor = self.lock:fileno()
  local is_file = self:must(uv.fs_fstat(descriptor)).type == "file"
  local header = is_file and self:must(uv.fs_read(descriptor, HEADER:packsize(), 0))
  if header == "" then return end
  local _, format, application
  if header and #header == HEADER:packsize() then _, _, format, _, application = HEADER:unpack(header) end
  if application ~= schema.APPLICATION_ID then
    refusal.raise("format", "%s is not a database of m2m fleet", self.path)
  end
  self:check_format(format)
end

---The reader and the writer share the WAL's index through a mapped file.
---@private
function File:check_maps()
  if not posix.refuses_maps(self.path) then return end
  refusal.raise("storage", "%s is on a file system with no shared mmap, which the fleet server needs: "
    .. "put the database on another, such as ext4, with --db", self.path)
end

---The library that is found at run time need not be the one that the server was built against.
local function check_sqlite()
  local found = sqlite.VERSION
  if found >= OLDEST_SQLITE then return end
  local version = ("%d.%d.%d"):format(found // 1000000, found // 1000 % 1000, found % 1000)
  refusal.raise("storage", "the fleet server needs SQLite 3.35 or later, and this system has %s", version)
end

---@private
function File:prepare()
  check_sqlite()
  self:take_lock()
  self:check_header()
  self:check_maps()
  -- SQLite gives a meaning of its own to some relative names.
  local path = self:must(uv.fs_realpath(self.path))
  self.writer = self:must(sqlite.open(path))
  self.writer:run "PRAGMA busy_timeout = 100"
  local format = self:must(self.writer:run "PRAGMA user_version")[1][1]
  self:check_format(format)
  for _, suffix in ipairs { "", "-wal", "-shm" } do uv.fs_chmod(path .. suffix, OWNER_ONLY) end
  -- A new file gets its tables before it gets a log, so its header always says whose it is.
  if format < schema.FORMAT then self:must(migration.run(self.writer, schema, format, schema.FORMAT)) end
  for _, setting in ipairs(SETTINGS) do self:must(self.writer:run("PRAGMA " .. setting)) end
  -- A server that was killed may have left a commit that it had not synced, and we will act on it. If its
  -- sync had failed, another would prove nothing, so the commit is written anew.
  self:must(self.writer:run "SELECT 1 FROM floors")
  self.writer:run "PRAGMA wal_checkpoint(FULL)"
  self:must(self.writer:sync())
  files.sync_folder(path:match "^.*/")
  self.reader = self:must(sqlite.open(path, true))
  self.reader:cut_results(MAX_RESULT)
  self.writer:cut_results(MAX_RESULT)
end

---@param path string
---@return m2m.FleetFile?
---@return string? message
---@return string? code "locked", "format", "corrupt" or "storage"
function File.open(path)
  local self = setmetatable({ path = path }, File)
  local _, message, code = refusal.conclude(xpcall(self.prepare, refusal.trace, self))
  if not message then return self end
  self:close(true)
  return nil, message, code
end

---@param untouched? boolean
function File:close(untouched)
  if self.reader then self.reader:close() end
  if self.writer then self.writer:close(untouched) end
  if self.lock then self.lock:close() end
end

return File
