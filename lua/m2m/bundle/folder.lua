-- Finds the files that belong to an application: all in its folder but tests, hidden files, packages
-- and an agent's state.

local explain = require("m2m.state.files").explain
local uv = require "luv"

local folders = {}

---@class m2m.FolderFile
---@field path string inside the folder
---@field size integer
---@field is_executable boolean
---@field problem? string why it cannot be signed

local TEST_FOLDERS = { spec = true, test = true, tests = true }
local LEFT_OUT = { "^%.", "~$", "_spec%.lua$", "_test%.lua$", "%.m2u$" }
local STATE_FILES = {
  "^lock$", "^control$", "^control%.lock$", "^state%.db", "^reserve$", "^fallback", "^updates$",
  "^recent%.log",
}
local OWNER_RUNS = tonumber("100", 8)

---@param name string
---@param patterns string[]
---@return boolean
local function matches(name, patterns)
  for _, pattern in ipairs(patterns) do
    if name:find(pattern) then return true end
  end
  return false
end

---@param folder string
---@return boolean
local function holds_state(folder)
  if uv.fs_stat(folder .. "/control.lock") then return true end
  return uv.fs_stat(folder .. "/lock") ~= nil and uv.fs_stat(folder .. "/state.db") ~= nil
end

---@param root string
---@param path string inside it
---@return boolean
local function is_left_out(root, path)
  local name, whole = path:match "[^/]*$", root .. "/" .. path
  if matches(name, LEFT_OUT) or holds_state(whole) then return true end
  if TEST_FOLDERS[path] then return uv.fs_stat(whole .. "/.") ~= nil end
  return name == path and matches(name, STATE_FILES) and holds_state(root)
end

---@param root string
---@param real string the path that a link leads to
---@return string? problem
local function find_link_problem(root, real)
  if real:sub(1, #root + 1) ~= root .. "/" then return "it is a link that leaves the folder; copy it in" end
  if real:find("/%.", #root + 1) then return "it is a link to a hidden file" end
end

---@class m2m.FolderWalk
---@field root string
---@field files m2m.FolderFile[]
---@field above table<string, true?> the real paths of the folders that are being listed

local add_folder

---@param walk m2m.FolderWalk
---@param path string
local function add(walk, path)
  local real, cause = uv.fs_realpath(walk.root .. "/" .. path)
  local stat = real and uv.fs_stat(real)
  local file = { path = path, size = 0, is_executable = false }
  if not stat then
    file.problem = explain(cause or "it has gone")
  elseif stat.type == "file" then
    file.size, file.is_executable = stat.size, stat.mode & OWNER_RUNS > 0
    file.problem = find_link_problem(walk.root, real)
  elseif stat.type ~= "directory" then
    file.problem = "it is neither a file nor a folder"
  elseif walk.above[real] or walk.root:sub(1, #real + 1) == real .. "/" then
    file.problem = "it is a link to a folder that holds it"
  else
    -- A folder elsewhere is not listed, since it may be as large as the file system.
    file.problem = find_link_problem(walk.root, real) or add_folder(walk, path .. "/", real)
    if not file.problem then return end
  end
  table.insert(walk.files, file)
end

---@param walk m2m.FolderWalk
---@param prefix string
---@param real string
---@return string? problem why it cannot be listed
function add_folder(walk, prefix, real)
  local listing, cause = uv.fs_scandir(real)
  if not listing then return explain(cause) end
  walk.above[real] = true
  for name in uv.fs_scandir_next, listing do
    if not is_left_out(walk.root, prefix .. name) then add(walk, prefix .. name) end
  end
  walk.above[real] = nil
end

---@param root string a real path, with no link in it
---@return m2m.FolderFile[] files in the order of their names' bytes
function folders.list(root)
  local walk = { root = root, files = {}, above = {} }
  add_folder(walk, "", root)
  return walk.files
end

return folders
