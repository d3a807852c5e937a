-- Asks devices how an update stands, while its outcome is unknown. A device tells the outcome only once,
-- and a restore at either end can lose that. Every release answers ReadNode of `@sys.update`.

local clock = require "m2m.loop.clock"

---@class m2m.Inquiry
---@field count integer of questions so far
---@field since number the time of the last, or else of the trial's start
---@field connection? m2m.M3daConnection that the device had then

---@class m2m.Inquiries
---@field private enqueue m2m.UpdateEnqueue
---@field private connection_of fun(device: string): m2m.M3daConnection?
---@field private open table<string, m2m.Inquiry> by device
local Inquiries = {}
Inquiries.__index = Inquiries

-- Twice a trial's usual length, so the outcome mostly comes first.
local ON_SAME_CONNECTION, MAX_DELAY = 120, 3600
local WEAK = { __mode = "v" }

---@param enqueue m2m.UpdateEnqueue
---@param connection_of fun(device: string): m2m.M3daConnection?
---@return m2m.Inquiries
function Inquiries.new(enqueue, connection_of)
  return setmetatable({ enqueue = enqueue, connection_of = connection_of, open = {} }, Inquiries)
end

---@param device string
---@param connection? m2m.M3daConnection on which the outcome is expected to come unasked
function Inquiries:add(device, connection)
  self.open[device] = setmetatable({ count = 0, since = clock.now(), connection = connection }, WEAK)
end

---@param device string
function Inquiries:remove(device)
  self.open[device] = nil
end

---@param device string
---@return boolean
function Inquiries:has(device)
  return self.open[device] ~= nil
end

---The delay doubles, or a device that connects anew for each answer would be asked without end.
---@param device string
---@return boolean
function Inquiries:is_due(device)
  local inquiry = self.open[device]
  if not inquiry then return false end
  local delay = 2 ^ inquiry.count - 1
  if inquiry.connection and inquiry.connection == self.connection_of(device) then
    delay = 2 ^ inquiry.count * ON_SAME_CONNECTION
  end
  return clock.now() - inquiry.since >= math.min(delay, MAX_DELAY)
end

---@param limit integer
---@return string[] devices that are connected, and due to be asked
function Inquiries:due(limit)
  local devices = {}
  for device in pairs(self.open) do
    if self.connection_of(device) and self:is_due(device) then devices[#devices + 1] = device end
    if #devices == limit then break end
  end
  return devices
end

---The answer comes as a Message at `@sys.update`.
---@param device string
function Inquiries:ask(device)
  local inquiry = self.open[device]
  inquiry.count, inquiry.since = inquiry.count + 1, clock.now()
  inquiry.connection = self.connection_of(device)
  self.enqueue(device, "@sys.commands.ReadNode", { "@sys.update" })
end

return Inquiries
