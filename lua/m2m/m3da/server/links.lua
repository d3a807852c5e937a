-- The methods by which a server's store knows each device's link: whether the device is ours or has a
-- twin, how long it may stay quiet, and how large a reply gets through to it.

local twins = require "m2m.m3da.server.twins"

---@class m2m.LinkRecord
---@field recent_epoch? m2m.RecentEpoch
---@field uses_batch? boolean it has, at some time
---@field keepalive? integer as it last stated it; 0 for a link that must sleep
---@field reply_size? integer of the commands in one reply, since a larger one was lost

---@class m2m.MemoryStore
local Links = {}

local LEAST_REPLY, LARGEST_REPLY = 256, 64 << 10 -- bytes of commands

---Hears of each request that has a `batch`, on a connection. No store keeps this on its disk.
---@param device string
---@param epoch string
---@param count integer
---@return boolean has_twin
function Links:note_request(device, epoch, count)
  return twins.note(self.devices[device] or self:record_of(device), epoch, count)
end

---@param device string that has sent the header `batch`
function Links:note_batch(device)
  if not self:uses_batch(device) then self:record_of(device).uses_batch = true end
end

---@param device string
---@return boolean
function Links:uses_batch(device)
  local record = self.devices[device]
  return record ~= nil and record.uses_batch == true
end

---@param device string
---@return integer? seconds
function Links:keepalive(device)
  local record = self.devices[device]
  return record and record.keepalive
end

---@param device string
---@param seconds? integer
function Links:set_keepalive(device, seconds)
  self:record_of(device).keepalive = seconds
end

---@param keepalive? integer
---@return number? seconds that a device which has stated that may stay quiet
function Links:allowed_silence(keepalive)
  return keepalive and keepalive > 0 and 1.5 * keepalive or self.silent_after
end

---@param device string
---@return integer bytes of commands to put in one reply
function Links:reply_size(device)
  local record = self.devices[device]
  return record and record.reply_size or LARGEST_REPLY
end

---No store keeps this on its disk.
---@param device string
---@param lost? integer bytes of the commands in a reply that was lost; nil for one that came
function Links:adapt_reply_size(device, lost)
  local record = self.devices[device]
  if not record or lost and lost <= LEAST_REPLY then return end
  local size = lost and math.max(lost // 2, LEAST_REPLY) or self:reply_size(device) * 5 // 4
  record.reply_size = size < LARGEST_REPLY and size or nil
end

return Links
