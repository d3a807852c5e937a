-- What m2m sign refuses to sign, because no device would run it, and what it warns of.

local files = require "m2m.state.files"
local folders = require "m2m.bundle.folder"
local manifests = require "m2m.bundle.manifest"
local pack = require "m2m.bundle.pack"
local packages = require "m2m.bundle.format"
local sources = require "m2m.base.source"
local terminal = require "m2m.cli.terminal"
local uv = require "luv"

local checks = {}

---It finds only names that are written out, as in `require "a.b"` and `pcall(require, "a.b")`.
---@param source string
---@param folder string that ends in a slash, or is empty
---@return string[] paths of the files in that folder that it requires, each once
local function find_required(source, folder)
  local found, seen = {}, {}
  local code = source:gsub("%-%-%[(=*)%[.-%]%1%]", ""):gsub("%f[^\n\0][ \t]*%-%-[^\n]*", "")
  for name in code:gmatch "%f[%w_]require[%s(,]*[\"'[]+([%w_./-]+)[\"'%]]" do
    local path = package.searchpath(name, ("%s?.lua;%s?/init.lua"):format(folder, folder))
    if path and not seen[path] then seen[path], found[#found + 1] = true, path end
  end
  return found
end

---@param path string
---@return string? script
---@return string? problem
local function read_main(path)
  local script, problem = files.read(path, packages.MAX_SCRIPT + 1)
  if not script then return nil, problem end
  if not sources.strip(script):find "%S" then return nil, path .. ": it is empty" end
  if packages.read_header(script) then return nil, path .. ": it is a package already" end
  if #script > packages.MAX_SCRIPT then return nil, path .. ": a script is at most 1 MiB" end
  problem = packages.find_problem(script, path)
  if problem then return nil, problem end
  return script
end

---@param path string
---@return string? script
---@return string? problem
function checks.read_script(path)
  local script, problem = read_main(path)
  if not script then return nil, problem end
  for _, neighbour in ipairs(find_required(script, path:match "^.*/" or "")) do
    terminal.complain("warning: %s requires %s, which is not in the package; to send both, sign a folder "
      .. "with main.lua", path, neighbour)
  end
  if pack.holds_private_key(script) then
    terminal.complain("warning: %s holds a private key, and a package is not encrypted", path)
  end
  return script
end

---@param root string
---@param path string of a Lua file
---@param signed table<string, true> the paths of all the files
---@return string? problem
local function check_module(root, path, signed)
  local source, problem = sources.read(path)
  if not source then return problem end
  problem = packages.find_problem(source, path)
  if problem then return problem end
  for _, required in ipairs(find_required(source, root .. "/")) do
    if not signed[required] then
      terminal.complain("warning: %s requires %s, which is left out as a test", path, required)
    end
  end
end

---@param root string
---@return m2m.FolderFile[]? files to sign
---@return string? problem
function checks.read_folder(root)
  local main, problem = read_main(root .. "/" .. manifests.MAIN)
  if not main then return nil, problem end
  local found, signed = folders.list(uv.fs_realpath(root)), {}
  for _, file in ipairs(found) do
    if file.problem then return nil, ("%s/%s: %s"):format(root, file.path, file.problem) end
    signed[root .. "/" .. file.path] = true
  end
  problem = manifests.find_problem(found)
  if problem then return nil, ("%s: %s"):format(root, problem) end
  for _, file in ipairs(found) do
    -- To compile a file is to hold all of it.
    if file.path:find "%.lua$" and file.size <= packages.MAX_SCRIPT then
      problem = check_module(root, root .. "/" .. file.path, signed)
      if problem then return nil, problem end
    end
  end
  return found
end

return checks
