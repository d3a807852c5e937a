-- Notices two live devices with one id: each has an epoch of its own, and both keep counting up.
-- One device alone goes back to an earlier epoch only to resend what it had open at a restart.

---@class m2m.RecentEpoch
---@field epoch string
---@field count integer the highest of any request
---@field returns integer how often it has counted on after another epoch had taken over
---@field earlier? m2m.RecentEpoch the one that it took over from

local twins = {}

local KEPT, RETURNS = 8, 2

---@param latest m2m.RecentEpoch
---@param epoch string
---@return m2m.RecentEpoch? found
---@return m2m.RecentEpoch later the one before it in the list, or else the last
local function find_earlier(latest, epoch)
  local later = latest
  for _ = 2, KEPT do
    local entry = later.earlier
    if not entry or entry.epoch == epoch then return entry, later end
    later = entry
  end
  later.earlier = nil
  return nil, later
end

---@param record m2m.DeviceRecord
---@param epoch string of a request
---@param count integer
---@return boolean has_twin
function twins.note(record, epoch, count)
  local latest = record.recent_epoch
  if latest and latest.epoch == epoch then
    if count > latest.count then latest.count = count end
    return false
  end
  local entry, later
  if latest then entry, later = find_earlier(latest, epoch) end
  if not (latest and entry) then
    record.recent_epoch = { epoch = epoch, count = count, returns = 0, earlier = latest }
    return false
  end
  if count <= entry.count then return false end
  later.earlier = entry.earlier
  record.recent_epoch, entry.earlier, entry.count, entry.returns = entry, latest, count, entry.returns + 1
  return entry.returns >= RETURNS and latest.returns >= RETURNS
end

return twins
