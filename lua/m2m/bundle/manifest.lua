-- The list of an application's files, which its package signs: each one's path, size and SHA-256.
--
-- The files' contents follow the signature, in the order of the list. Equal contents come only once.

local text = require "m2m.base.text"

local manifests = { MAIN = "main.lua", MAX_FILES = 4096, MAX_PATH = 255, MAX_TOTAL = 64 << 20 }

---@class m2m.ManifestFile
---@field path string inside the application's folder
---@field size integer
---@field digest string
---@field is_executable boolean
---@field offset? integer of its content in the package, from 0; nil if it is empty or has come before

---@class m2m.Manifest
---@field files m2m.ManifestFile[]
---@field start integer the offset in the package at which the contents begin
---@field size integer of the whole package

local ENTRY = ">s1 B I4 c32" -- path, mode, size, digest
local AFTER_PATH = 37

---@param path string
---@return string? problem why no package may hold it
function manifests.find_path_problem(path)
  if #path > manifests.MAX_PATH then return ("its path is over %d bytes"):format(manifests.MAX_PATH) end
  if path:find "[\0-\31\127\\]" then return "its path has a backslash or a control character" end
  if ("/" .. path .. "/"):find "/%.?%.?/" then return "its path is not a plain one inside the folder" end
end

---@param files m2m.ManifestFile[]
---@return string
function manifests.encode(files)
  local entries = {}
  for i, file in ipairs(files) do
    entries[i] = ENTRY:pack(file.path, file.is_executable and 1 or 0, file.size, file.digest)
  end
  return table.concat(entries)
end

---@param bytes string
---@return m2m.ManifestFile[]? files nil if it is malformed
local function read_entries(bytes)
  local files, position = {}, 1
  while position <= #bytes do
    if position + bytes:byte(position) + AFTER_PATH > #bytes then return nil end
    local path, mode, size, digest
    path, mode, size, digest, position = ENTRY:unpack(bytes, position)
    if mode > 1 then return nil end
    files[#files + 1] = { path = path, size = size, digest = digest, is_executable = mode == 1 }
  end
  return files
end

---@param files m2m.ManifestFile[]
---@return string? problem why they cannot all be in one folder
local function find_clash(files)
  local taken = {}
  for _, file in ipairs(files) do
    if taken[file.path] then return ("'%s' is listed twice"):format(text.printable(file.path)) end
    taken[file.path] = true
  end
  for _, file in ipairs(files) do
    for slash in file.path:gmatch "()/" do
      local folder = file.path:sub(1, slash - 1)
      if taken[folder] then return ("'%s' is both a file and a folder"):format(text.printable(folder)) end
    end
  end
  if not taken[manifests.MAIN] then return "there is no " .. manifests.MAIN end
end

---@param files {path: string, size: integer}[]
---@return string? problem why no device would take them
function manifests.find_problem(files)
  if #files > manifests.MAX_FILES then return ("there are over %d files"):format(manifests.MAX_FILES) end
  local total = 0
  for _, file in ipairs(files) do
    local problem = manifests.find_path_problem(file.path)
    if problem then return ("'%s': %s"):format(text.printable(file.path), problem) end
    total = total + file.size
  end
  if total > manifests.MAX_TOTAL then
    return ("the files have %d bytes, and an application is at most 64 MiB"):format(total)
  end
  return find_clash(files)
end

---Gives each file its `offset`.
---@param files m2m.ManifestFile[]
---@param start integer
---@return m2m.Manifest
function manifests.lay_out(files, start)
  local size, seen = start, {}
  for _, file in ipairs(files) do
    if file.size > 0 and not seen[file.digest] then
      seen[file.digest], file.offset, size = true, size, size + file.size
    end
  end
  return { files = files, start = start, size = size }
end

---@param bytes string
---@param start integer
---@return m2m.Manifest?
---@return string? problem
function manifests.decode(bytes, start)
  local files = read_entries(bytes)
  if not files then return nil, "it is malformed" end
  local problem = manifests.find_problem(files)
  if problem then return nil, problem end
  return manifests.lay_out(files, start)
end

return manifests
