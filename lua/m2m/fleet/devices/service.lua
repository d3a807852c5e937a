-- The service's methods for devices and their credentials.

local check = require "m2m.base.check"
local credentials = require "m2m.fleet.devices.credentials"
local envelope = require "m2m.m3da.wire.envelope"
local paging = require "m2m.fleet.paging"
local refusal = require "m2m.fleet.refusal"
local text = require "m2m.base.text"

---@class m2m.Fleet
local Fleet = {}

---@class m2m.FleetDevice
---@field id string
---@field first_seen? integer nil until it has been heard from
---@field last_seen? integer
---@field connected boolean
---@field status m2m.DeviceStatus
---@field keepalive? integer if it has promised one
---@field has_data boolean
---@field commands_waiting integer that it has yet to receive
---@field security {kind: "none"|"password"|"registration"|"provisioned", auth: string?, cipher: string?}

local NAMES_PER_SLICE = 1000
local read_options = paging.options {
  search = check.string, status = check.one_of("online", "away", "silent", "new"),
}

---@param fleet m2m.Fleet
---@param record m2m.FleetRecord
---@return m2m.FleetDevice
local function describe(fleet, record)
  local stored = record.credentials or fleet.common_credentials or { kind = "none" }
  local kind = stored.kind == "registration" and record.key_is_confirmed and "provisioned" or stored.kind
  return {
    id = record.name, first_seen = record.first_seen, last_seen = record.last_seen,
    connected = fleet.presence:has(record.name), has_data = fleet.store.history:has_any(record.id),
    status = fleet.silence:status(record), keepalive = record.keepalive ~= 0 and record.keepalive or nil,
    commands_waiting = fleet.store.commands:count_waiting(record.id),
    security = { kind = kind, auth = stored.auth, cipher = stored.cipher },
  }
end

---@param id string
---@return m2m.FleetDevice
function Fleet:device(id)
  return describe(self, self:read_record(id))
end

---@param options? {search?: string, status?: m2m.DeviceStatus, after?: string, limit?: integer} `search`
---is any part of an id, in any case
---@return m2m.FleetDevice[] devices in the order of their ids
---@return string? next
function Fleet:devices(options)
  local wanted, limit = read_options(options)
  local after, search = paging.bytes(wanted.after or ""), (wanted.search or ""):lower()
  local found, breathe = {}, paging.breather()
  local slice = (search ~= "" or wanted.status) and NAMES_PER_SLICE or math.min(limit + 1, NAMES_PER_SLICE)
  repeat
    local names = self.store.devices:names(after, slice)
    for _, name in ipairs(names) do
      local record = name:lower():find(search, 1, true) and self.store.devices:read(name)
      if record and wanted.status and self.silence:status(record) ~= wanted.status then record = nil end
      if record and found[limit] then return found, text.hex(found[limit].id) end
      found[#found + 1], after = record and describe(self, record), name
      breathe()
    end
  until not names[1]
  return found
end

---@param fleet m2m.Fleet
---@param id string
---@return m2m.FleetRecord
local function existing(fleet, id)
  local record = fleet.store.devices:find(refusal.unless("id", id, envelope.DEVICE_ID))
  if record then return record end
  fleet.store:sync()
  return refusal.raise("not_found", "there is no device '%s'", id)
end

---Its connection was let in on terms that no longer hold.
---@param fleet m2m.Fleet
---@param id string
---@return true
local function disconnect(fleet, id)
  local connection = fleet.server:connection_of(id)
  if connection then connection:close() end
  fleet.store:sync()
  return true
end

---Adds the device if it is new. A provisioned key lasts for as long as it has a registration password.
---@param id string
---@param given m2m.Credentials
---@return true
function Fleet:set_credentials(id, given)
  local stored = credentials.to_stored(given)
  local record = self:ensure_record(id)
  if stored.kind ~= "registration" then record.key, record.key_is_confirmed = nil, nil end
  self.store.devices:set_credentials(id, stored)
  return disconnect(self, id)
end

---@param id string
---@return true
function Fleet:remove_credentials(id)
  self.keeper:forget_key(existing(self, id).name)
  self.store.devices:set_credentials(id, nil)
  return disconnect(self, id)
end

---Forgets a provisioned key, so that the device can be provisioned again.
---@param id string
---@return true
function Fleet:reset_key(id)
  self.keeper:forget_key(existing(self, id).name)
  return disconnect(self, id)
end

---The device is gone at once, and its history is then cleared away in slices.
---@param id string
---@return true
function Fleet:remove_device(id)
  local record = existing(self, id)
  self.rollout:stop(id)
  self.silence:cancel(id)
  self.store.updates:forget(id)
  self.store.unpublished:add_removal(id)
  self.store.devices:remove(record)
  self.store:after_commit(function()
    self:publish { type = "device", device = id, connected = false, removed = true }
  end)
  return disconnect(self, id)
end

return Fleet
