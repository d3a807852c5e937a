-- Script updates: each one's package, and how far it has come on each of its devices, its targets.

local Applications = require "m2m.fleet.store.sqlite.applications"
local first = require("m2m.fleet.store.sqlite.database").first
local sources = require "m2m.bundle.source"

---@alias m2m.TargetState "queued"|"sending"|"trial"|"confirmed"|"rolled_back"|"failed"

---@class m2m.FleetUpdate
---@field id integer
---@field version integer
---@field name string
---@field created integer
---@field devices {device: string, state: m2m.TargetState, reason: string?}[]

---@class m2m.UpdateTarget
---@field update integer
---@field device string
---@field version integer
---@field state m2m.TargetState
---@field reason? string
---@field may_have_installed boolean

---@class m2m.StoredUpdates
---@field applications m2m.StoredApplications
---@field private database m2m.FleetDatabase
local Updates = {}
Updates.__index = Updates

local IS_OPEN = { queued = 1, sending = 1 }

---@param database m2m.FleetDatabase
---@return m2m.StoredUpdates
function Updates.new(database)
  return setmetatable({ database = database, applications = Applications.new(database) }, Updates)
end

---@return string path of the database, beside which an upload is kept
function Updates:path()
  ---@diagnostic disable-next-line: invisible
  return self.database.file.path
end

---@param header m2m.PackageHeader
---@param package string a script's, or else empty
---@param now integer
---@param application? integer
---@return integer? id
function Updates:add(header, package, now, application)
  return first(self.database:write(
    "INSERT INTO updates (version, name, created, package, application) VALUES (?, ?, ?, ?, ?) RETURNING id",
    header.version, header.name, now, package, application))
end

---@param update integer
---@param device string
---@param state m2m.TargetState
---@param reason? string
function Updates:set_state(update, device, state, reason)
  self.database:write([[INSERT INTO targets (of_update, device, state, reason, is_open)
    VALUES (?1, ?2, ?3, ?4, ?5) ON CONFLICT DO UPDATE SET state = ?3, reason = ?4, is_open = ?5]],
    update, device, state, reason, IS_OPEN[state] or 0)
end

---@param update integer
---@param device string
function Updates:mark_installing(update, device)
  self.database:write("UPDATE targets SET may_have_installed = 1 WHERE of_update = ? AND device = ?",
    update, device)
end

local TARGETS = [[SELECT id, device, version, state, reason, may_have_installed FROM targets
  CROSS JOIN updates ON id = of_update WHERE ]]
local OF_DEVICE = TARGETS .. "device = ? ORDER BY of_update DESC LIMIT ?"
local IN_PROGRESS = TARGETS .. "of_update = ? AND (is_open OR state = ?) LIMIT ?"

---@param rows any[][]
---@return m2m.UpdateTarget[]
local function to_targets(rows)
  local targets = {}
  for i, row in ipairs(rows) do
    targets[i] = {
      update = row[1], device = row[2], version = row[3], state = row[4], reason = row[5],
      may_have_installed = row[6] == 1,
    }
  end
  return targets
end

---@param device string
---@param limit integer
---@return m2m.UpdateTarget[] targets the newest first
function Updates:targets_of(device, limit)
  return to_targets(self.database:peek(OF_DEVICE, device, limit))
end

---@param update integer
---@param limit integer
---@return m2m.UpdateTarget[] targets that are queued, being sent or on trial
function Updates:in_progress(update, limit)
  return to_targets(self.database:peek(IN_PROGRESS, update, "trial", limit))
end

---@param after integer
---@param time number
---@return integer? id of the next update that was made before that time
function Updates:next_older(after, time)
  return first(self.database:peek("SELECT min(id) FROM updates WHERE id > ? AND created < ?", after, time))
end

---@param id integer
---@return m2m.PackageSource?
function Updates:package(id)
  local row = self.database:peek([[SELECT package, application, size FROM updates
    LEFT JOIN applications ON applications.id = application WHERE updates.id = ?]], id)[1] or {}
  local script, application, size = row[1], row[2], row[3]
  if not size then return script end
  return sources.new(size, function(offset, count)
    return self.applications:read(application, offset, count)
  end)
end

---@return integer count
---@return integer? oldest that has nothing left to send
function Updates:count()
  local row = self.database:peek([[SELECT count(*), (SELECT min(id) FROM updates WHERE NOT EXISTS
    (SELECT 1 FROM targets INDEXED BY targets_open WHERE of_update = id AND is_open)) FROM updates]])[1]
  return row and row[1] or 0, row and row[2]
end

---@param id integer
function Updates:delete(id)
  self.database:write("DELETE FROM targets WHERE of_update = ?", id)
  self.database:write("DELETE FROM updates WHERE id = ?", id)
end

---@param device string
function Updates:forget(device)
  self.database:write("DELETE FROM targets WHERE device = ?", device)
end

---@private
---@param sql string that selects devices in order, after its first parameter
---@param ... string
---@return table<string, true>
function Updates:read_devices(sql, ...)
  local devices, after = {}, ""
  repeat
    local rows = self.database:read(sql, after, ...)
    for _, row in ipairs(rows) do devices[row[1]], after = true, row[1] end
  until not rows.is_cut
  return devices
end

---Synced.
---@return table<string, true> devices that have yet to be sent an update
function Updates:awaiting()
  return self:read_devices(
    "SELECT device FROM targets INDEXED BY targets_open WHERE is_open AND +device > ? ORDER BY +device")
end

---Synced.
---@param reason string
---@return table<string, true> devices with an update that is on trial, or has ended for that reason
function Updates:on_trial(reason)
  return self:read_devices(
    "SELECT device FROM targets WHERE +device > ? AND (state = ? OR reason = ?) ORDER BY +device",
    "trial", reason)
end

---Synced.
---@param id integer
---@return m2m.FleetUpdate?
function Updates:read(id)
  local row = self.database:read("SELECT version, name, created FROM updates WHERE id = ?", id)[1]
  if not row then return nil end
  local devices, after = {}, ""
  repeat
    local rows = self.database:read(
      "SELECT device, state, reason FROM targets WHERE of_update = ? AND device > ? ORDER BY device",
      id, after)
    for _, target in ipairs(rows) do
      devices[#devices + 1], after = { device = target[1], state = target[2], reason = target[3] }, target[1]
    end
  until not rows.is_cut
  return { id = id, version = row[1], name = row[2], created = row[3], devices = devices }
end

---Synced.
---@param id integer
---@return integer? id of the newest that is older
function Updates:before(id)
  return first(self.database:read("SELECT max(id) FROM updates WHERE id < ?", id))
end

return Updates
