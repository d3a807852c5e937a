-- Each device's quota: how fast its values may come, and how large its history may grow.
--
-- A batch is let in whole while any of the quota is left, and is charged afterwards. So no batch is too
-- large ever to pass, and a refusal is decided before a vector is expanded. The size is in the device's
-- record. The rate is in memory, as the time by which the device will have paid for what it has sent.

local clock = require "m2m.loop.clock"
local limits = require "m2m.fleet.limits"
local log = require "m2m.base.log"

---Our device repeats a refused batch, and its Responses wait behind that. So while it owes any, a few
---batches are let past its quota, at growing intervals, since a command may take its time.
---@class m2m.QuotaGrace
---@field owed integer Responses
---@field batches integer that have been let past
---@field next_at number

---@class m2m.Quota
---@field private max_rate integer
---@field private max_size integer
---@field private counts table<string, integer>
---@field private paid_at table<integer, number> by the id of a device's record, as are the next two
---@field private graces table<integer, m2m.QuotaGrace>
---@field private is_logged table<integer, true> since the last sweep
---@field private sweep_at number
local Quota = {}
Quota.__index = Quota

local BURST = 30 -- seconds of the rate that may come at once
local BYTES_PER_VALUE = 256 -- of strings and new paths, that count as one more value
local GRACE_PAUSES = { 4, 16, 64, 256, 1024, math.huge } -- seconds, after each batch that is let past
local SWEEP_PERIOD = 60

local OVER_SIZE = "fleet: %s must keep its data for now: its history has reached --max-device-size, %d bytes"
local OVER_RATE = "fleet: %s must keep its data for now: it is over --max-device-rate, %d values a second"

---@param options m2m.FleetOptions
---@param counts table<string, integer> for the metrics
---@return m2m.Quota
function Quota.new(options, counts)
  return setmetatable({
    max_rate = options.max_device_rate or limits.DEVICE_RATE,
    max_size = options.max_device_size or limits.DEVICE_SIZE,
    counts = counts, paid_at = {}, graces = {}, is_logged = {}, sweep_at = 0,
  }, Quota)
end

---@private
---@param record m2m.FleetRecord
---@return boolean
function Quota:is_full(record)
  return (record.history_size or 0) >= self.max_size
end

---@private
---@param record m2m.FleetRecord
---@return boolean
function Quota:is_spent(record)
  local paid_at = self.paid_at[record.id]
  return self:is_full(record) or paid_at ~= nil and paid_at - BURST >= clock.now()
end

---@private
---@param now number
function Quota:sweep(now)
  for id, paid_at in pairs(self.paid_at) do
    if paid_at <= now then self.paid_at[id] = nil end
  end
  self.is_logged, self.sweep_at = {}, now + SWEEP_PERIOD
end

---@param record m2m.FleetRecord
---@return boolean whether its next batch must wait
function Quota:refuses(record)
  if not self:is_spent(record) then return false end
  local grace = self.graces[record.id]
  return not grace or clock.now() < grace.next_at
end

---@param record m2m.FleetRecord
---@param count integer of values
---@param bytes integer of their strings and new paths
function Quota:charge(record, count, bytes)
  local id, now = record.id, clock.now()
  local grace, paid_at = self.graces[id], self.paid_at[id]
  if not paid_at or paid_at < now then paid_at = now end
  self.paid_at[id] = paid_at + (count + bytes / BYTES_PER_VALUE) / self.max_rate
  if grace and self:is_spent(record) then
    grace.batches = grace.batches + 1
    grace.next_at = now + (GRACE_PAUSES[grace.batches] or math.huge)
  end
  if now >= self.sweep_at then self:sweep(now) end
end

---Each device is logged once a minute, so that one which insists does not crowd out the others.
---@param record m2m.FleetRecord
function Quota:note_refusal(record)
  local is_full, now = self:is_full(record), clock.now()
  local counter = is_full and "over_size" or "over_rate"
  self.counts[counter] = self.counts[counter] + 1
  if now >= self.sweep_at then self:sweep(now) end
  if self.is_logged[record.id] then return end
  self.is_logged[record.id] = true
  log.limited(is_full and OVER_SIZE or OVER_RATE, record.name, is_full and self.max_size or self.max_rate)
end

---@param record m2m.FleetRecord
function Quota:note_command(record)
  if not (record.uses_batch and self:is_spent(record)) then return end
  local earlier = self.graces[record.id]
  self.graces[record.id] = { owed = 1 + (earlier and earlier.owed or 0), batches = 0, next_at = 0 }
end

---@param record m2m.FleetRecord
function Quota:note_response(record)
  local grace = self.graces[record.id]
  if not grace then return end
  grace.owed = grace.owed - 1
  if grace.owed == 0 then self.graces[record.id] = nil end
end

return Quota
