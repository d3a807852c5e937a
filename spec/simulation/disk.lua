-- One end's folder, with a watch on the commits and syncs of its database.
-- An *image* is a copy of the database's files, by name.

local files = require "m2m.state.files"
local sqlite = require "m2m.sys.sqlite"
local uv = require "luv"

local Disk = {}
Disk.__index = Disk

local WRITES = { INSERT = true, UPDATE = true, DELETE = true, REPLACE = true }

--- `on_commit(is_done)` is called before and after each commit, and `on_sync()` before each sync.
function Disk.new(folder, name)
  assert(uv.fs_mkdir(folder, tonumber("700", 8)))
  local function nothing() end
  return setmetatable({
    folder = folder, name = name, path = folder .. "/" .. name, failures = 0, on_commit = nothing, on_sync = nothing,
  }, Disk)
end

function Disk:image()
  local image = {}
  for _, name in ipairs { self.name, self.name .. "-wal" } do
    local file <close> = io.open(self.folder .. "/" .. name, "rb")
    image[name] = file and file:read(uv.fs_stat(self.folder .. "/" .. name).size)
  end
  return image
end

function Disk:load(image)
  for _, name in ipairs(files.list(self.folder)) do
    if name:find(self.name, 1, true) then assert(os.remove(self.folder .. "/" .. name)) end
  end
  for name, bytes in pairs(image) do assert(assert(io.open(self.folder .. "/" .. name, "wb")):write(bytes)):close() end
end

function Disk:remove()
  for _, name in ipairs(files.list(self.folder)) do assert(os.remove(self.folder .. "/" .. name)) end
  assert(os.remove(self.folder))
end

--- Whether a sync that starts now works.
function Disk:syncs()
  if self.failures > 0 then
    self.failures = self.failures - 1
    return false
  end
  self.on_sync()
  return true
end

function Disk:watch(handle)
  local watched, is_in_transaction, syncs_commits = {}, false, false
  function watched.sync()
    if self:syncs() then return handle:sync() end
    return nil, "disk I/O error", "storage"
  end
  function watched.run(_, sql, ...)
    local verb = sql:match "%u+"
    local commits = verb == "COMMIT" or WRITES[verb] and not is_in_transaction
    if verb == "BEGIN" or verb == "COMMIT" or verb == "ROLLBACK" then is_in_transaction = verb == "BEGIN" end
    if verb == "PRAGMA" and sql:find "synchronous" then syncs_commits = sql:find "FULL" ~= nil end
    if commits then self.on_commit(false) end
    local needs_sync = commits and syncs_commits or verb == "PRAGMA" and sql:find "wal_checkpoint"
    if needs_sync and not self:syncs() then return nil, "disk I/O error", "storage" end
    local rows, message, code = handle:run(sql, ...)
    if commits and rows then self.on_commit(true) end
    return rows, message, code
  end
  return setmetatable(watched, { __index = function(_, method)
    return function(_, ...) return handle[method](handle, ...) end
  end })
end

--- Gives a stand-in for `sqlite.open` that watches these disks.
function Disk.opener(disks)
  local open = sqlite.open
  return function(path, read_only)
    local handle, message, code = open(path, read_only)
    for _, disk in ipairs(handle and not read_only and disks or {}) do
      if path == disk.path then return disk:watch(handle) end
    end
    return handle, message, code
  end
end

return Disk
