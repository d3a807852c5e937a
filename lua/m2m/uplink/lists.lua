-- Takes each list of one in a command for its value, as all do but two ends that use `batch`.

local bysant = require "m2m.bysant"
local records = require "m2m.uplink.records"

local lists = {}

local MAX_KEY_BYTES = 16 << 20

---@param value any
---@return any value the same, unless it is a list of one
function lists.unwrap(value)
  while bysant.type(value) == "list" and #value == 1 do value = value[1] end
  return value
end

---@param map table
---@return table copy
local function unwrap_members(map)
  local copy = bysant.map()
  for key, member in pairs(map) do
    member = lists.unwrap(member)
    copy[key] = bysant.type(member) == "map" and unwrap_members(member) or member
  end
  return copy
end

---@param nested table a Message's body
---@return table? body flat, and the same whether or not its link keeps lists
---@return string? problem
function lists.flatten(nested)
  local budget = { key_bytes = MAX_KEY_BYTES }
  local body = records.flatten(unwrap_members(nested), nil, {}, budget)
  return not budget.problem and body or nil, budget.problem
end

return lists
