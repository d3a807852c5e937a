-- Whether a device has room for the paths that its Messages would add.

local values = require "m2m.fleet.ingest.values"

local path_limit = {}

---@param history m2m.StoredHistory
---@param limit integer
---@param record m2m.FleetRecord
---@param columns m2m.FleetColumn[]
---@param passed? table<string|integer, any> new paths that count already, by name and in a list
---@return string? problem
function path_limit.check(history, limit, record, columns, passed)
  local fresh, room = nil, nil
  for i = 1, #columns do
    local path = columns[i].path
    if not (fresh and fresh[path] or passed and passed[path] or history:has_path(record.id, path)) then
      room = (room or limit - history:count_paths(record.id) - (passed and #passed or 0)) - 1
      if room < 0 then return ("'%s' is over its limit of %d paths"):format(values.shown(path), limit) end
      fresh = fresh or {}
      fresh[path] = true
    end
  end
  if not (passed and fresh) then return nil end
  for path in pairs(fresh) do passed[path], passed[#passed + 1] = true, path end
end

return path_limit
