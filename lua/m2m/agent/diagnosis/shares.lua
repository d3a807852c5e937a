-- The folders that `m2m run --share` names, and which paths in them may leave the device.

local directory = require "m2m.state.directory"
local log = require "m2m.base.log"
local running = require "m2m.agent.running"
local uv = require "luv"

local shares = {}

---`name` is as the owner gave it, and `real` has no links. Both are absolute.
---@type {name: string, real: string}[]
local folders = {}

---@type {state: string?, script: string?}
local own = {}

---@param path string absolute
---@return string? path with single slashes and no "."; nil if it has ".."
local function normalise(path)
  local names = {}
  for name in path:gmatch "[^/]+" do
    if name == ".." then return nil end
    if name ~= "." then names[#names + 1] = name end
  end
  return "/" .. table.concat(names, "/")
end

---@param path string
---@param folder? string
---@return boolean whether the path is that folder, or lies below it
local function is_within(path, folder)
  return folder ~= nil and (folder == "/" or (path .. "/"):sub(1, #folder + 1) == folder .. "/")
end

---Links are resolved now, so no later change to one can move a share. A folder that is missing does not
---stop the agent, since it may be on a disk that comes later.
---@param paths string[]
---@param script string its path, or an application's
function shares.declare(paths, script)
  local state = directory.locate()
  folders, own = {}, { state = state and uv.fs_realpath(state), script = uv.fs_realpath(script) }
  for _, path in ipairs(paths) do
    local real = uv.fs_realpath(path)
    local name = path ~= "" and normalise(path:find "^/" and path or uv.cwd() .. "/" .. path) or real
    local is_folder = real and (uv.fs_stat(real) or {}).type == "directory"
    if name and (is_folder or not real) then folders[#folders + 1] = { name = name, real = real or name } end
    if not is_folder then
      log.warn("--share: there is no folder '%s'", path)
    elseif shares.is_secret(real --[[@as string]]) then
      log.warn("--share: '%s' is the agent's own, and stays closed", path)
    end
  end
end

---@return string[] paths
function shares.names()
  local names = {}
  for i, folder in ipairs(folders) do names[i] = folder.name end
  return names
end

---Looks only at the text, so a refusal tells nothing of what is elsewhere.
---@param path string
---@return boolean
function shares.may_name(path)
  local plain = path:find "^/[^\0]*$" and normalise(path)
  if not plain then return false end
  for _, folder in ipairs(folders) do
    if is_within(plain, folder.name) or is_within(plain, folder.real) then return true end
  end
  return false
end

---@param real string a path with no links
---@return boolean
function shares.contains(real)
  for _, folder in ipairs(folders) do
    if is_within(real, folder.real) then return true end
  end
  return false
end

---@param real string
---@param private? string
---@return boolean whether the path is in that folder, and not in one below it that is shared by name
local function is_closed(real, private)
  if not is_within(real, private) then return false end
  for _, folder in ipairs(folders) do
    local is_below = folder.real ~= private and is_within(folder.real, private)
    if is_below and is_within(real, folder.real) then return false end
  end
  return true
end

---Another agent's database has keys too.
---@param real string a path with no links
---@return boolean
function shares.is_secret(real)
  local application = running.agent and running.agent.file.folder -- a reload may have followed a new link
  return is_closed(real, own.state) or is_closed(real, own.script) or is_closed(real, application)
    or is_within(real, own.state and own.state .. "/updates") or real:find "/state%.db[^/]*$" ~= nil
end

return shares
