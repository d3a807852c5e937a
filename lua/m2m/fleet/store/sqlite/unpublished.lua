-- What the MQTT bridge owes its broker besides readings: commands' states, and devices' removals. Each
-- entry joins the commit of its change, and is deleted once the broker has acknowledged it.
-- Entries are bookmarks under names that start with NUL, so they sort before all others.

local first = require("m2m.fleet.store.sqlite.database").first

---@class m2m.UnpublishedEntry
---@field name string its place in their order
---@field command? integer
---@field device? string that was removed
---@field state string

---@class m2m.StoredUnpublished
---@field private database m2m.FleetDatabase
---@field private keeps_commands? boolean
---@field private counts table<string, integer> by kind, where known
local Unpublished = {}
Unpublished.__index = Unpublished

local COMMAND, DEVICE, END = "\0c", "\0d", "\1"
local MAX_OF_A_KIND = 100000

---@param database m2m.FleetDatabase
---@return m2m.StoredUnpublished
function Unpublished.new(database)
  return setmetatable({ database = database, counts = {} }, Unpublished)
end

function Unpublished:forget_all()
  self.counts = {}
end

---@param is_wanted boolean whether a bridge runs
function Unpublished:keep_commands(is_wanted)
  self.keeps_commands = is_wanted
end

---@private
---@param kind string
---@return integer
function Unpublished:count_of(kind)
  self.counts[kind] = self.counts[kind] or first(self.database:peek(
    "SELECT count(*) FROM bookmarks WHERE name > ? AND name < ?", kind, kind == COMMAND and DEVICE or END))
  return self.counts[kind] or 0
end

---@private
---@param kind string
---@param key string
---@param state string
function Unpublished:add(kind, key, state)
  local database, name, count = self.database, kind .. key, self:count_of(kind)
  local updated = database:write("UPDATE bookmarks SET value = ? WHERE name = ? RETURNING 1", state, name)
  if updated[1] or count >= MAX_OF_A_KIND then return end
  database:write("INSERT INTO bookmarks VALUES (?, ?)", name, state)
  self.counts[kind] = count + 1
end

---@param command m2m.FleetCommand
function Unpublished:add_command(command)
  if self.keeps_commands then self:add(COMMAND, (">i8"):pack(command.id), command.state) end
end

---A broker retains the device's presence if any bridge has ever run, even if none runs now.
---@param device string
function Unpublished:add_removal(device)
  local bridges = self.database:peek("SELECT 1 FROM bookmarks WHERE name > ? AND name < ?", "mqtt ", "mqtt!")
  if bridges[1] then self:add(DEVICE, device, "removed") end
end

---An entry whose state has changed since then stays.
---@param entry {command: integer?, device: string?, state: string}
function Unpublished:delete(entry)
  local kind = entry.command and COMMAND or DEVICE
  local name = kind .. (entry.device or (">i8"):pack(entry.command))
  local rows =
    self.database:write("DELETE FROM bookmarks WHERE name = ? AND value = ? RETURNING 1", name, entry.state)
  if self.counts[kind] then self.counts[kind] = self.counts[kind] - #rows end
end

---@return integer
function Unpublished:count()
  return self:count_of(COMMAND) + self:count_of(DEVICE)
end

---Synced.
---@param after? string an entry's name
---@param limit integer
---@return m2m.UnpublishedEntry[]
function Unpublished:page(after, limit)
  local entries = {}
  for i, row in ipairs(self.database:read([[SELECT name, value FROM bookmarks WHERE name > ? AND name < ?
    ORDER BY name LIMIT ?]], after or COMMAND, END, limit)) do
    local kind, key = row[1]:sub(1, #COMMAND), row[1]:sub(#COMMAND + 1)
    entries[i] = { name = row[1], state = row[2] }
    if kind == COMMAND then entries[i].command = (">i8"):unpack(key) else entries[i].device = key end
  end
  return entries
end

return Unpublished
