-- The small things that a fleet keeps: bookmarks and shortcut maps.

local first = require("m2m.fleet.store.sqlite.database").first

---@class m2m.StoredNotes
---@field private database m2m.FleetDatabase
local Notes = {}
Notes.__index = Notes

---@param database m2m.FleetDatabase
---@return m2m.StoredNotes
function Notes.new(database)
  return setmetatable({ database = database }, Notes)
end

---Synced.
---@param name string
---@return string?
function Notes:bookmark(name)
  return first(self.database:read("SELECT value FROM bookmarks WHERE name = ?", name))
end

---@param name string
---@param value string
function Notes:set_bookmark(name, value)
  self.database:write("REPLACE INTO bookmarks VALUES (?, ?)", name, value)
end

---Synced.
---@return {version: integer, text: string}[]
function Notes:shortcut_maps()
  local maps = {}
  repeat
    local rows = self.database:read(
      "SELECT version, text FROM shortcut_maps WHERE version > ? ORDER BY version",
      maps[1] and maps[#maps].version or -1)
    for _, row in ipairs(rows) do maps[#maps + 1] = { version = row[1], text = row[2] } end
  until not rows.is_cut
  return maps
end

---@param version integer
---@return string? text
---@return integer count of all maps
function Notes:find_shortcut_map(version)
  local row = self.database:peek(
    "SELECT (SELECT text FROM shortcut_maps WHERE version = ?), count(*) FROM shortcut_maps", version)[1]
  return row and row[1], row and row[2] or 0
end

---@param version integer
---@param text? string nil removes it
function Notes:set_shortcut_map(version, text)
  self.database:write("DELETE FROM shortcut_maps WHERE version = ?", version)
  if text then self.database:write("INSERT INTO shortcut_maps VALUES (?, ?)", version, text) end
end

return Notes
