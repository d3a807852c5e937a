-- Picks the values that can be stored out of an envelope that is refused. Mihini never sends such an
-- envelope again. It loads at the first refusal.

local values = require "m2m.fleet.ingest.values"

local salvage = {}

---@param column m2m.FleetColumn
---@return m2m.FleetColumn column without the values that are too large
local function fitting_rows(column)
  local kept = { path = column.path, times = {}, values = {} }
  for row, time in ipairs(column.times) do
    if values.fits(column.values[row]) then
      kept.times[#kept.times + 1] = time
      kept.values[#kept.times] = column.values[row]
    end
  end
  return kept
end

---@param history m2m.StoredHistory
---@param max_paths integer
---@param record m2m.FleetRecord
---@param columns m2m.FleetColumn[]
---@return m2m.FleetColumn[] columns that are within the limits; new paths get room in their order
function salvage.within_limits(history, max_paths, record, columns)
  local kept, fresh, room = {}, {}, max_paths - history:count_paths(record.id)
  for _, column in ipairs(columns) do
    local fitting, path = fitting_rows(column), column.path
    local is_known = fresh[path] or history:has_path(record.id, path)
    if fitting.times[1] and (is_known or room > 0) then
      kept[#kept + 1] = fitting
      if not is_known then fresh[path], room = true, room - 1 end
    end
  end
  return kept
end

return salvage
