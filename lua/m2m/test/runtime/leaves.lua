-- A simulation's persisted values, in place of state/leaves.lua. SQLite would be most of the work of a script
-- that counts its run-hours each second.

local values = {}

---@type table<string, m2m.Value>
local stored = {}

---@param path string
---@return m2m.Value?
function values.read(path)
  return stored[path]
end

---@param path string
---@param value m2m.Value
---@return true
function values.write(path, value)
  stored[path] = value
  return true
end

---@param writes {path: string, value: m2m.Value}[]
---@return true
function values.write_all(writes)
  for _, write in ipairs(writes) do stored[write.path] = write.value end
  return true
end

return values
