-- Which devices are overdue. Each that is away has a timer, which marks it silent in the database.
-- The timers run only while the server does, and no change of the wall clock moves them.

local clock = require "m2m.loop.clock"
local loop = require "m2m.loop"

---@alias m2m.DeviceStatus "online"|"away"|"silent"|"new"

---@class m2m.FleetSilence
---@field private store m2m.FleetStore
---@field private presence m2m.FleetPresence
---@field private allowance fun(keepalive: integer?): number?
---@field private on_silent fun(device: string)
---@field private timers? table<string, {timer: m2m.Timer, deadline: number}> by device; nil once closed
local Silence = {}
Silence.__index = Silence

local TIME_TO_RETURN = 900 -- seconds after a start, since devices back off while a server is down
local RETRY = 10

---@param store m2m.FleetStore
---@param presence m2m.FleetPresence
---@param allowance fun(keepalive: integer?): number? how long such a device may stay quiet
---@param on_silent fun(device: string)
---@return m2m.FleetSilence
function Silence.new(store, presence, allowance, on_silent)
  local self = { store = store, presence = presence, allowance = allowance, on_silent = on_silent }
  self.timers = {}
  return setmetatable(self, Silence)
end

---@param record m2m.FleetRecord
---@return m2m.DeviceStatus
function Silence:status(record)
  if self.presence:has(record.name) then return "online" end
  if not record.last_seen then return "new" end
  return record.is_silent and self.allowance(record.keepalive) and "silent" or "away"
end

---@param device string
function Silence:cancel(device)
  local timers = self.timers
  if not (timers and timers[device]) then return end
  timers[device].timer:cancel()
  timers[device] = nil
end

---@private
---@param device string
function Silence:mark(device)
  local record = self.store.devices:find(device)
  if record and record.last_seen then
    self.store.devices:edit(device).is_silent = true
    self.on_silent(device)
  end
  self.store:when_settled(function(kept)
    if kept or not self.timers or self.timers[device] or self.presence:has(device) then return end
    self:expect_by(device, clock.now() + RETRY)
  end)
end

---@private
---@param device string
---@param deadline number
function Silence:expect_by(device, deadline)
  self:cancel(device)
  if not self.timers then return end
  if deadline <= clock.now() then
    self:mark(device)
    return
  end
  local timer = loop.at(deadline, function()
    self:cancel(device)
    if not self.presence:has(device) then self:mark(device) end
  end)
  self.timers[device] = { timer = timer, deadline = deadline }
end

---@param device string that has lost its connection, or has sent an SMS
---@param heard number when it last spoke
function Silence:expect(device, heard)
  local record = self.timers and self.store.devices:find(device)
  local allowed = record and self.allowance(record.keepalive)
  if not allowed then return end
  -- An SMS may have come since its connection fell quiet.
  local waiting = self.timers[device]
  self:expect_by(device, math.max(heard + allowed, waiting and waiting.deadline or -math.huge))
end

---Counts each device's silence up to the latest contact of any, when the server is known to have run.
function Silence:resume()
  local now, last_up = clock.now(), self.store.devices:latest_contact()
  self.store.devices:each_seen(self.allowance(nil) ~= nil, function(device, last_seen, keepalive, is_silent)
    local allowed = self.allowance(keepalive) or 0
    if is_silent and clock.wall() - last_seen + 1 >= allowed then return end
    if is_silent then self.store.devices:edit(device).is_silent = nil end
    self:expect_by(device, now + math.max(allowed - (last_up - last_seen), math.min(allowed, TIME_TO_RETURN)))
  end)
end

function Silence:close()
  for _, waiting in pairs(self.timers or {}) do waiting.timer:cancel() end
  self.timers = nil
end

return Silence
