-- The values of leaves that persist, by path.

local bysant = require("m2m.core").bysant
local log = require "m2m.base.log"
local resources = require "m2m.loop.resources"
local state = require "m2m.state"

local values = {}

local SYNC_WITHIN = 5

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
  local bytes
  if opened then bytes, message = opened:value("SELECT value FROM leaves WHERE path = ?", path) end
  if not bytes then return nil, message end
  local value = bysant.decode(bytes, 1)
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
  if not done then return nil, message, code end
  local bytes = bysant.encode(value)
  if database:value("SELECT value FROM leaves WHERE path = ?", path) ~= bytes then
    done, message, code = database:write("REPLACE INTO leaves VALUES (?, ?)", path, bytes)
    if not done then return nil, message, code end
  end
  if synced then return database:sync() end
  database:sync_within(SYNC_WITHIN)
  return true
end

return values
