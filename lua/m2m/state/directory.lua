-- The one directory that holds an agent's durable state, and the lock that keeps others out of it.

local posix = require "m2m.sys.posix"
local uv = require "luv"

local directory = {}

---Set by a host that knows better than the environment does.
---@type string?
directory.chosen = nil

---Hears when the database there turns out to be damaged. Only opening it again salvages it.
---@type fun(message: string)?
directory.on_damage = nil

---@type {path: string, lock: userdata, users: integer}?
local held

---@param name string
---@return string? value nil if it is unset or empty
local function environment(name)
  local value = os.getenv(name)
  return value ~= "" and value or nil
end

---@return string
local function script_name()
  local arguments = rawget(_G, "arg")
  local script = type(arguments) == "table" and arguments[0]
  return type(script) == "string" and script:gsub("%.lua$", ""):match "[^/]+$" or "agent"
end

---@return string? path if the user or the host has named one
function directory.named()
  return directory.chosen or environment "M2M_STATE"
end

---@return string? path of the folder where each agent has its directory unless one is named
function directory.default_parent()
  -- The XDG specification says to ignore a relative path.
  local base = (environment "XDG_STATE_HOME" or ""):match "^/.*"
  local home = not base and (environment "HOME" or uv.os_homedir())
  base = base or home and home .. "/.local/state"
  return base and base .. "/m2m"
end

---@return string? path that a change of the working directory does not spoil
function directory.locate()
  local parent = not directory.named() and directory.default_parent()
  local path = directory.named() or parent and parent .. "/" .. script_name()
  local here = path and path:find "^[^/]" and uv.cwd()
  return here and here .. "/" .. path or path
end

---@param file string in a state directory
---@return boolean whether no file there can be mapped for writing, as on JFFS2
function directory.refuses_maps(file)
  local folder = file:match "^.*/"
  return folder ~= nil and posix.refuses_maps(folder .. "lock")
end

---Makes the directory, and locks a file in it for as long as the result is open.
---@param name string
---@return {path: string, lock: userdata}?
---@return string? message
---@return string? code "locked" if another agent holds it
function directory.lock(name)
  local path = directory.locate()
  if not path then return nil, "there is no home directory for state: set M2M_STATE", "storage" end
  local cause = not uv.fs_stat(path) and select(2, require("m2m.state.files").make_folder(path))
  if cause then return nil, ("cannot make the state directory: %s"):format(cause), "storage" end
  local lock, errno = posix.lock(path .. "/" .. name)
  if lock then return { path = path, lock = lock } end
  local words, error_name = uv.translate_sys_error(errno)
  if error_name == "EAGAIN" then
    return nil, ("the state directory %s is in use by another agent"):format(path), "locked"
  end
  local file = uv.fs_lstat(path .. "/" .. name)
  if not file then return nil, ("cannot use the state directory %s: %s"):format(path, words), "storage" end
  if error_name == "EACCES" and file.uid ~= uv.getuid() then
    words = ("it belongs to another user (uid %d)"):format(file.uid)
  end
  return nil, ("cannot use the lock file %s/%s: %s"):format(path, name, words), "storage"
end

---Takes the directory for this agent's state, unless it holds it already. Pair it with `release`.
---@return string? path
---@return string? message
---@return string? code
function directory.acquire()
  local message, code
  if not held then held, message, code = directory.lock "lock" end
  if not held then return nil, message, code end
  held.users = (held.users or 0) + 1
  return held.path
end

function directory.release()
  held.users = held.users - 1
  if held.users == 0 then
    held.lock:close()
    held = nil
  end
end

return directory
