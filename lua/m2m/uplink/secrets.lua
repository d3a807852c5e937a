-- Small values that belong to an outbox and must outlast the agent: nonces, keys and its device's id.

local log = require "m2m.base.log"

---@class m2m.Secrets
---@field private outbox m2m.Outbox
---@field private values table<string, string>
local Secrets = {}
Secrets.__index = Secrets

---@param outbox m2m.Outbox
---@return m2m.Secrets
function Secrets.new(outbox)
  local values = {}
  local rows = outbox.database:run("SELECT name, value FROM secrets WHERE outbox = ?", outbox.id)
  for _, row in ipairs(rows or {}) do values[row[1]] = row[2] end
  return setmetatable({ outbox = outbox, values = values }, Secrets)
end

---@param name string
---@return string?
function Secrets:get(name)
  return self.values[name]
end

---One that need not be synced holds for this run even if it cannot be stored, so that a full disk
---does not keep the outbox from emptying.
---@param name string
---@param value string
---@param synced? boolean
---@return boolean set
function Secrets:set(name, value, synced)
  local database = self.outbox.database
  local stored, problem = database:write("REPLACE INTO secrets VALUES (?, ?, ?)", self.outbox.id, name, value)
  if stored and synced then stored, problem = database:sync() end
  if not stored then log.limited("cannot store the %s: %s", name, problem) end
  if not stored and synced then return false end
  self.values[name] = value
  return true
end

return Secrets
