-- The service's methods for script updates.

local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local crypto = require "m2m.base.need" "m2m.sys.crypto"
local envelope = require "m2m.m3da.wire.envelope"
local limits = require "m2m.fleet.limits"
local packages = require "m2m.bundle.format"
local paging = require "m2m.fleet.paging"
local refusal = require "m2m.fleet.refusal"
local sources = require "m2m.bundle.source"
local timers = require "m2m.loop.timers"

---@class m2m.Fleet
local Fleet = {}

local IDS = check.expect(("a list of 1 to %d device ids"):format(limits.UPDATE_TARGETS), function(ids)
  return type(ids) == "table" and #ids >= 1 and #ids <= limits.UPDATE_TARGETS
end)
local PACKAGE = check.expect(check.text.wanted, function(package)
  return check.text.test(package) or sources.is_reader(package)
end)
local DEVICES_PER_SLICE, PIECES_PER_SLICE = 1000, 8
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

---@param store m2m.FleetStore
---@param package m2m.PackageSource
---@param front_size integer
---@return integer? id
local function add_application(store, package, front_size)
  local applications = store.updates.applications
  local id = applications:add(crypto.digest("sha256", package:sub(1, front_size)), #package)
  local size = applications.PIECE
  for offset = 0, #package - 1, size do
    if offset % (PIECES_PER_SLICE * size) == 0 then
      store:sync()
      applications:free_cache()
      timers.sleep(0)
    end
    applications:add_piece(id, offset, package:sub(offset + 1, offset + size))
  end
  store:sync()
  return id
end

---Clears away the packages of updates that were removed, or whose start failed.
---@param fleet m2m.Fleet
local function clear_unused(fleet)
  local applications = fleet.store.updates.applications
  if not applications:next_unused() then return end
  local turn <close> = fleet.rollout.storing:queue()
  turn:wait()
  for id in applications.next_unused, applications do
    applications:clear(id, PIECES_PER_SLICE)
    if not fleet.store:settle() then return end
    timers.sleep(0)
  end
end

---@param fleet m2m.Fleet
---@param package m2m.PackageSource
---@param ids string[]
---@return integer? id
local function add_update(fleet, package, ids)
  local store, front_size = fleet.store, packages.front_size(package)
  local turn <close> = front_size and fleet.rollout.storing:queue()
  if turn then turn:wait() end
  make_room(store.updates)
  local application = front_size and add_application(store, package, front_size)
  prepare_devices(fleet, ids)
  make_room(store.updates) -- another update may have taken it meanwhile
  local header = packages.read_header(package:sub(1, packages.MAX_HEADER))
  local script = front_size and "" or package:sub(1, #package)
  local id = store.updates:add(header, script, clock.wall(), application)
  for _, device in ipairs(id and ids or {}) do
    if not store.devices:find(device) then fleet:ensure_record(device) end
    fleet.rollout:add_target(device, id)
  end
  store:sync()
  return id
end

---The server holds no key, so it checks only the package's form. Each device checks its signature.
---@param package m2m.PackageSource
---@param ids string[] they need not have connected yet
---@return m2m.FleetUpdate
function Fleet:start_update(package, ids)
  local problem = sources.find_problem(refusal.unless("package", package, PACKAGE), paging.breather())
  if problem then refusal.raise("invalid", "%s", problem) end
  local id, message, code =
    refusal.conclude(xpcall(add_update, refusal.trace, self, package, check_targets(self, ids)))
  clear_unused(self)
  if not id then refusal.raise(code, "%s", message) end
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
