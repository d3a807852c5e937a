-- The values of leaves that persist, by path.

local bysant = require("m2m.core").bysant
local log = require "m2m.base.log"
local resources = require "m2m.loop.resources"
local schema = require "m2m.state.schema"
local state = require "m2m.state"

local values = {}

local SYNC_WITHIN = 5

local READ = ("SELECT value, %s, checksum FROM leaves WHERE path = ?"):format(schema.intact "leaves")
local STORE = "REPLACE INTO leaves VALUES (?1, ?2, checksum(?1, ?2))"
local DELETE = "DELETE FROM leaves WHERE path = ?"

---A tree is never closed, so once one has a leaf here, the database stays open until the agent ends.
---@type m2m.Database?
local database
local holder = {}

function holder.close()
  if not resources.remove(holder) then return end
  state.release(database)
  database = nil
end

---@return m2m.Database?
---@return string? message
---@return string? code
local function open()
  if database then return database end
  local message, code
  database, message, code = state.durable()
  if database then resources.add_shared(holder) end
  return database, message, code
end

---@param path string
---@return m2m.Value? value
---@return string? message only for a failure
function values.read(path)
  local opened, message = open()
  local rows
  if opened then rows, message = opened:run(READ, path) end
  if not (rows and rows[1]) then return nil, message end
  local value
  if rows[1][2] == 1 then value = bysant.decode(rows[1][1], 1) end
  if value == nil then log.warn("a stored value is ignored: that of %s is damaged", path) end
  return value
end

---Writes nothing if that value is there already.
---@param path string
---@param value m2m.Value
---@param synced boolean whether it must be on the disk before this returns
---@return true?
---@return string? message
---@return string? code
function values.write(path, value, synced)
  local done, message, code = open()
  if done then done, message, code = database:ensure_sound() end
  if not done then return nil, message, code end
  local bytes, row = bysant.encode(value), database:rows(READ, path)[1]
  local earlier = row and row[2] == 1 and row[1]
  if earlier == bytes and row[3] then
    if synced then return database:sync() end
    return true
  end
  if synced then
    local reversal = earlier and { STORE, path, earlier } or { DELETE, path }
    return database:confirm({ { STORE, path, bytes } }, { reversal })
  end
  done, message, code = database:write(STORE, path, bytes)
  if not done then return nil, message, code end
  database:sync_within(SYNC_WITHIN)
  return true
end

return values
