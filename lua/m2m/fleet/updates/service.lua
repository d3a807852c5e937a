-- The service's methods for script updates.

local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local envelope = require "m2m.m3da.wire.envelope"
local limits = require "m2m.fleet.limits"
local packages = require "m2m.bundle.format"
local paging = require "m2m.fleet.paging"
local refusal = require "m2m.fleet.refusal"
local timers = require "m2m.loop.timers"

---@class m2m.Fleet
local Fleet = {}

local IDS = check.expect(("a list of 1 to %d device ids"):format(limits.UPDATE_TARGETS), function(ids)
  return type(ids) == "table" and #ids >= 1 and #ids <= limits.UPDATE_TARGETS
end)
local DEVICES_PER_SLICE = 1000
local read_options = paging.options()

---@param fleet m2m.Fleet
---@param ids any
---@return string[] ids each once
local function check_targets(fleet, ids)
  local seen, distinct, fresh, breathe = {}, {}, 0, paging.breather()
  for i = 1, #refusal.unless("devices", ids, IDS) do
    local id = refusal.unless(("devices[%d]"):format(i), ids[i], envelope.DEVICE_ID)
    if not seen[id] then
      seen[id], distinct[#distinct + 1] = true, id
      fresh = fresh + (fleet.store.devices:find(id) and 0 or 1)
    end
    breathe()
  end
  fleet:check_room(fresh)
  return distinct
end

---@param updates m2m.StoredUpdates
local function make_room(updates)
  local count, oldest_ended = updates:count()
  if count < limits.UPDATES then return end
  updates:delete(oldest_ended or refusal.raise("limit", "%d updates are still on their way", count))
end

---Adds the new devices, and ends their earlier updates. This goes in slices, so that the update's own
---commit, which must have all its devices or none, is short.
---@param fleet m2m.Fleet
---@param ids string[]
local function prepare_devices(fleet, ids)
  for i, id in ipairs(ids) do
    if not fleet.store.devices:find(id) then fleet:ensure_record(id) end
    fleet.rollout:supersede(id)
    if i % DEVICES_PER_SLICE == 0 then
      fleet.store:sync()
      timers.sleep(0)
    end
  end
end

---The server holds no key, so it checks only the package's form. Each device checks its signature.
---@param package string
---@param ids string[] they need not have connected yet
---@return m2m.FleetUpdate
function Fleet:start_update(package, ids)
  local _, problem = packages.open(refusal.unless("package", package, check.text))
  if problem then refusal.raise("invalid", "%s", problem) end
  ids = check_targets(self, ids)
  make_room(self.store.updates)
  prepare_devices(self, ids)
  make_room(self.store.updates) -- another update may have taken it meanwhile
  local id = self.store.updates:add(packages.read_header(package), package, clock.wall())
  for _, device in ipairs(id and ids or {}) do
    if not self.store.devices:find(device) then self:ensure_record(device) end
    self.rollout:add_target(device, id)
  end
  self.store:sync()
  return self:update(id)
end

---@param id integer
---@return m2m.FleetUpdate
function Fleet:update(id)
  return self.store.updates:read(refusal.unless("id", id, paging.ID))
    or refusal.raise("not_found", "there is no update %d", id)
end

---@param options? {after?: string, limit?: integer}
---@return m2m.FleetUpdate[] updates the newest first; fewer than the limit if they have many devices
---@return string? next
function Fleet:updates(options)
  local wanted, limit = read_options(options)
  local found, targets, breathe = {}, 0, paging.breather()
  local id = self.store.updates:before(paging.integer(wanted.after) or math.maxinteger)
  while id do
    if found[limit] or targets >= limits.UPDATE_TARGETS then return found, tostring(found[#found].id) end
    found[#found + 1] = self.store.updates:read(id)
    targets = targets + #found[#found].devices
    breathe()
    id = self.store.updates:before(id)
  end
  return found
end

return Fleet
