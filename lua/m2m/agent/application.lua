-- A folder with main.lua, as a script. Its snapshot has its modules as they were when it was read, packed
-- in one string. A script that has outlived a failed reload requires those, and not the edited files that
-- made the reload fail.

local sources = require "m2m.base.source"
local uv = require "luv"

local application = {}

local ENTRY = "<s2s4" -- path, text
local MAX_SNAPSHOT = 1 << 20
local IDENTITY = "\0folder" -- no script that loads begins so

---@param root string
---@return string snapshot
local function take_snapshot(root)
  local entries, room = {}, MAX_SNAPSHOT
  for _, file in ipairs(require("m2m.bundle.folder").list(root)) do
    if file.path:find "%.lua$" and file.path ~= "main.lua" then
      local text = file.size > 0 and file.size <= room and sources.read(root .. "/" .. file.path)
      if text then room = room - #text end
      -- One that is left on the disk has a name that no module has, and still makes two snapshots differ.
      entries[#entries + 1] = ENTRY:pack(text and file.path or file.path .. "\0" .. file.size, text or "")
    end
  end
  return table.concat(entries)
end

---@param snapshot string
---@param path string inside the folder
---@return string? text
local function find_in(snapshot, path)
  local position = 1
  while position <= #snapshot do
    local name, size, first = ("<s2I4"):unpack(snapshot, position)
    if name == path then return snapshot:sub(first, first + size - 1) end
    position = first + size
  end
end

---@param path string of a folder
---@return string path that ends in its name, and not in a dot or a slash
function application.name(path)
  local trimmed = path:gsub("/+$", "")
  return ("/" .. trimmed):find "/%.?%.?$" and uv.fs_realpath(path) or trimmed
end

---@param path string
---@param shown string the path as the user gave it
---@return m2m.Script?
---@return string? problem
function application.read(path, shown)
  local folder = uv.fs_realpath(path)
  if not (folder and uv.fs_lstat(folder .. "/main.lua")) then
    return nil, shown .. " is a folder with no main.lua"
  end
  local source, problem = sources.read(folder .. "/main.lua")
  if not source then return nil, problem end
  local name = "@" .. shown:gsub("/*$", "/main.lua", 1)
  return { name = name, source = source, folder = folder, snapshot = take_snapshot(folder) }
end

---@param text m2m.Script with a snapshot
---@return string
function application.identity(text)
  return IDENTITY .. ("<s4"):pack(text.source) .. text.snapshot
end

---@param text m2m.Script
---@param identity string of an earlier script or application from the same path
---@return m2m.Script earlier
function application.restore(text, identity)
  if identity:sub(1, #IDENTITY) ~= IDENTITY then return { name = text.name, source = identity } end
  local source, rest = ("<s4"):unpack(identity, #IDENTITY + 1)
  return { name = text.name, source = source, folder = text.folder, snapshot = identity:sub(rest) }
end

---It must not find the modules of the script that it has replaced.
---@param folder string
---@param path string as `package.path` was at the start
---@param neighbours string the part at the start of that which finds those
---@return string path for the application in that folder
function application.search_path(folder, path, neighbours)
  if path:sub(1, #neighbours) == neighbours then path = path:sub(#neighbours + 1) end
  return ("%s/?.lua;%s/?/init.lua;%s"):format(folder, folder, path)
end

---As `package.searchpath`, but it looks in the snapshot too.
---@param text m2m.Script with a folder
---@param name string of a module
---@param path string
---@return string? file
---@return string? source if the snapshot has it
function application.search(text, name, path)
  local prefix, stem = text.folder .. "/", name:gsub("%.", "/")
  -- A zero byte stands for the folder, whose name may have the marks of a search path.
  for template in path:gsub(prefix:gsub("%p", "%%%0"), "\0"):gmatch "[^;]+" do
    local file = template:gsub("%?", function() return stem end)
    local source = file:byte() == 0 and find_in(text.snapshot or "", file:sub(2)) or nil
    file = file:gsub("\0", function() return prefix end)
    if source or uv.fs_access(file, "R") then return file, source end
  end
end

return application
