-- Loads one of the fleet server's C modules, or says what to install.

local need = require "m2m.base.need"

-- The first with RETURNING.
local OLDEST_SQLITE = 3035

---The library that is found at run time need not be the one that the server was built against.
---@return string? problem
local function check_sqlite()
  local database = assert(need("m2m.sys.sqlite").open ":memory:")
  local version = assert(database:run "SELECT sqlite_version()")[1][1]
  database:close()
  local major, minor = version:match "^(%d+)%.(%d+)"
  if tonumber(major) * 1000 + tonumber(minor) >= OLDEST_SQLITE then return nil end
  return ("the fleet server needs SQLite 3.35 or later, and this system has %s"):format(version)
end

---@param name "http"|"mqtt"
---@return table? module
---@return string? message
return function(name)
  local problem = check_sqlite()
  if problem then return nil, problem end
  local module = "m2m.fleet.sys." .. name
  local loaded, result = pcall(need, module)
  if loaded then return result end
  if not package.searchpath(module, package.cpath) then
    return nil, "the fleet server is not built: run `make fleet`, or install the rock m2m-fleet"
  end
  return nil, result
end
