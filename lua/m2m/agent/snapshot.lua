-- The modules of an application as they were when it was read, packed in one string. A script that has
-- outlived a failed reload requires these, and not the edited files that made the reload fail.

local folders = require "m2m.bundle.folder"
local sources = require "m2m.base.source"

local snapshot = {}

local ENTRY = "<s2s4" -- path, text
local MAX_SIZE = 1 << 20

---@param root string
---@return string
function snapshot.take(root)
  local entries, room = {}, MAX_SIZE
  for _, file in ipairs(folders.list(root)) do
    if file.path:find "%.lua$" and file.path ~= "main.lua" then
      local text = file.size > 0 and file.size <= room and sources.read(root .. "/" .. file.path)
      if text then room = room - #text end
      -- One that is left on the disk has a name that no module has, and still makes two snapshots differ.
      entries[#entries + 1] = ENTRY:pack(text and file.path or file.path .. "\0" .. file.size, text or "")
    end
  end
  return table.concat(entries)
end

---@param packed string
---@param path string inside the folder
---@return string? text
function snapshot.find(packed, path)
  local position = 1
  while position <= #packed do
    local name, size, first = ("<s2I4"):unpack(packed, position)
    if name == path then return packed:sub(first, first + size - 1) end
    position = first + size
  end
end

return snapshot
