-- Small values that belong to an outbox and must outlast the agent: nonces, keys and its device's id.
--
-- The nonce changes twice in each exchange. While it does, the disk has none, and a kill costs one challenge.
-- An old one would be worse than none, since a cipher must not use it twice.

local log = require "m2m.base.log"
local schema = require "m2m.state.schema"

---@class m2m.Secrets
---@field private outbox m2m.Outbox
---@field private values table<string, string>
---@field private unsaved table<string, "erased"|"stale"> what the disk has of those that only memory knows
local Secrets = {}
Secrets.__index = Secrets

local LOAD = "SELECT name, value FROM secrets WHERE outbox = ? AND " .. schema.intact "secrets"
local STORE = "REPLACE INTO secrets VALUES (?1, ?2, ?3, checksum(?1, ?2, ?3))"
local DELETE = "DELETE FROM secrets WHERE outbox = ? AND name = ?"

---@param outbox m2m.Outbox
---@return m2m.Secrets secrets the same for all who ask
function Secrets.new(outbox)
  if outbox.secrets then return outbox.secrets end
  local values = {}
  for _, row in ipairs(outbox.database:rows(LOAD, outbox.id)) do values[row[1]] = row[2] end
  outbox.secrets = setmetatable({ outbox = outbox, values = values, unsaved = {} }, Secrets)
  return outbox.secrets
end

---@param name string
---@return string?
function Secrets:get(name)
  return self.values[name]
end

---@private
---@param name string
---@param value? string
---@return table statement
function Secrets:storing(name, value)
  return value and { STORE, self.outbox.id, name, value } or { DELETE, self.outbox.id, name }
end

---One that need not be synced holds for this run even if it cannot be stored, so that a full disk
---does not keep the outbox from emptying. While records flow, the nonce waits for a quiet moment.
---@param name string
---@param value string
---@param synced? boolean
---@return boolean set
function Secrets:set(name, value, synced)
  local database, earlier = self.outbox.database, self.values[name]
  local is_put_off = not synced and name == "nonce" and self.outbox.is_flowing
  local stored, problem
  if synced then
    stored, problem = database:confirm({ self:storing(name, value) }, { self:storing(name, earlier) })
  elseif is_put_off and self.unsaved[name] == "erased" then
    stored = true
  else
    stored, problem = database:write(table.unpack(self:storing(name, not is_put_off and value or nil)))
  end
  if not stored then log.limited("cannot store the %s: %s", name, problem) end
  if not stored and synced then return false end
  self.values[name], self.unsaved[name] = value, nil
  if is_put_off or not stored then self.unsaved[name] = stored and "erased" or "stale" end
  if is_put_off then self.outbox:catch_up_soon() end
  return true
end

---Stores those that were put off.
function Secrets:catch_up()
  for name in pairs(self.unsaved) do
    if self.outbox.database:write(table.unpack(self:storing(name, self.values[name]))) then
      self.unsaved[name] = nil
    end
  end
end

return Secrets
