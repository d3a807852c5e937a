-- A leaf's `persist`: restores its value from the state directory, and stores each new one there.

local check = require "m2m.base.check"
local leaves = require "m2m.state.leaves"
local log = require "m2m.base.log"

local persistence = {}

---The leaves that persist, by path. A reload has two of each, and either may be the one to stay.
---@type table<string, table<m2m.Leaf, true>>
local persisting = {}

---A stored value that the leaf no longer admits is left where it is, for a script that does.
---@param leaf m2m.Leaf
function persistence.restore(leaf)
  local stored, problem = leaves.read(leaf.path)
  if problem then check.misuse("leaf '%s' cannot persist: %s", leaf.path, problem) end
  persisting[leaf.path] = persisting[leaf.path] or setmetatable({}, { __mode = "k" })
  persisting[leaf.path][leaf] = true
  if stored == nil then return end
  stored, problem = leaf:admit(stored)
  if problem then log.warn("a stored value is ignored: %s", problem) else leaf.value = stored end
end

---@param leaf m2m.Leaf
---@param value m2m.Value
---@param synced boolean
---@return true?
---@return string? message
---@return string? code
function persistence.write(leaf, value, synced)
  local done, message, code = leaves.write(leaf.path, value, synced)
  if not done then
    log.limited("cannot store %s: %s", leaf.path, message)
    return nil, message, code
  end
  for twin in pairs(persisting[leaf.path]) do
    if twin ~= leaf and twin:admit(value) ~= nil then twin:store((twin:admit(value))) end
  end
  return true
end

return persistence
