-- A disk that can lose power, fail to sync or fill up, for a child process: see disk.c.

local support = require "spec.support"
local uv = require "luv"

local Disk = {}
Disk.__index = Disk

local function shell(format, ...)
  assert(os.execute("unset LD_PRELOAD; " .. format:format(...)))
end

function Disk.new()
  local folder = support.folder()
  shell("mkdir %s/synced && cc -shared -fPIC spec/support/disk.c -o %s/disk.so", folder, folder)
  return setmetatable({
    folder = folder, state = folder .. "/state",
    env = {
      DISK = folder, M2M_STATE = folder .. "/state",
      LD_PRELOAD = ("%s %s/disk.so"):format(os.getenv "LD_PRELOAD" or "", folder),
    },
  }, Disk)
end

--- Once its user is dead: the database's files go back to how they were when each was last synced.
function Disk:cut_power()
  shell("cd %s && rm -f state/state.db* && cp synced/state.db synced/state.db-wal state", self.folder)
end

function Disk:syncs()
  return (uv.fs_stat(self.folder .. "/syncs") or { size = 0 }).size
end

function Disk:fail_syncs(count)
  shell("truncate -s %d %s/failing", count, self.folder)
end

function Disk:set_full(is_full)
  shell(is_full and "touch %s/full" or "rm %s/full", self.folder)
end

return Disk
