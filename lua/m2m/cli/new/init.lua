-- m2m new: starts an application, with a test and settings for an editor.

local files = require "m2m.state.files"
local terminal = require "m2m.cli.terminal"
local uv = require "luv"

local new = { summary = "Start an application in a folder, with a passing test and editor settings." }

local FOLDER_MODE = tonumber("777", 8)

---@param command table
function new.declare(command)
  command:argument("dir", "The folder, which is made if it is missing. No file in it is overwritten.")
end

---@return string? folder with the definitions for editors, wherever this m2m was installed
local function find_types()
  local modules = uv.fs_realpath(require("m2m.base.check").OWN_SOURCE:sub(2)) or ""
  local share = modules:match "^(.*)/lua/5%.4/m2m$"
  local command = uv.fs_realpath(arg[0]) or ""
  local candidates = {
    -- A checkout, a rock, and then an installation.
    modules:gsub("/lua/m2m$", "/types"), command:gsub("/bin/m2m$", "/types"),
    (share or "/usr/share") .. "/m2m/types", "/usr/local/share/m2m/types", "/usr/share/m2m/types",
  }
  for _, folder in ipairs(candidates) do
    if uv.fs_stat(folder .. "/m2m/init.lua") and folder ~= modules then return folder end
  end
end

---Unlike the state's, it has the permissions that the user's umask leaves.
---@param path string
---@return string? problem
local function make_folder(path)
  if uv.fs_stat(path .. "/.") then return nil end
  local parent = path:match "^(.*[^/])/+[^/]+$"
  local problem = parent and make_folder(parent)
  if problem then return problem end
  local made, cause, code = uv.fs_mkdir(path, FOLDER_MODE)
  if made then return nil end
  if code == "EEXIST" then return path .. " is not a folder" end
  return ("cannot make %s: %s"):format(path, files.explain(tostring(cause)))
end

---@param folder string
---@param contents {name: string, text: string}[]
---@return string? problem after which none of the files is left
local function write_all(folder, contents)
  for i, file in ipairs(contents) do
    local path = folder .. "/" .. file.name
    local problem = make_folder(path:match "^(.*)/")
      or select(2, files.create(path, file.text, files.ANYONE_READS))
    if problem then
      for earlier = 1, i - 1 do files.remove(folder .. "/" .. contents[earlier].name) end
      return problem
    end
  end
end

---@param args table
---@return integer status
function new.run(args)
  if args.dir == "" then terminal.refuse "the folder needs a name" end
  local folder, types = args.dir:gsub("/+$", ""), find_types()
  local contents = require "m2m.cli.new.template"(types or "/usr/share/m2m/types")
  for _, file in ipairs(contents) do
    if uv.fs_lstat(folder .. "/" .. file.name) then
      return terminal.fail(("%s/%s already exists, and m2m new overwrites nothing"):format(folder, file.name))
    end
  end
  local problem = write_all(folder, contents)
  if problem then return terminal.fail(problem) end
  for _, file in ipairs(contents) do terminal.say("%s/%s", folder, file.name) end
  if not types then terminal.complain "m2m's types were not found; put their folder in .luarc.json" end
  return terminal.SUCCESS
end

return new
