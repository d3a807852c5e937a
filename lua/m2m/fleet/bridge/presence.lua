-- Keeps each device's retained presence true. Each connection goes over all devices anew, since
-- the broker may have lost what it retained, or have kept it through a kill of the fleet.

---@class m2m.mqtt.Presence
---@field sweeping boolean some devices are yet to be gone over
---@field private fleet m2m.Fleet
---@field private topics m2m.mqtt.Topics
---@field private news m2m.mqtt.News
---@field private after? string where the sweep has got to
---@field private told table<string, string> by device, since the sweep began
local Presence = {}
Presence.__index = Presence

local PAGE = 64

---@param fleet m2m.Fleet
---@param topics m2m.mqtt.Topics
---@param news m2m.mqtt.News
---@return m2m.mqtt.Presence
function Presence.new(fleet, topics, news)
  return setmetatable({ fleet = fleet, topics = topics, news = news, told = {}, sweeping = false }, Presence)
end

function Presence:rewind()
  self.sweeping, self.after, self.told = true, nil, {}
end

---@param device string
---@param state {connected: boolean?, removed: boolean?}
function Presence:tell(device, state)
  -- An empty message clears what is retained.
  local payload = state.removed and "" or state.connected and "online" or "offline"
  if self.told[device] == payload then return end
  self.told[device] = not state.removed and payload or nil
  local topic = self.topics:about(device, "presence")
  local item = { subject = topic, topic = topic, payload = payload, retained = true }
  if state.removed then
    function item.on_settled() self.fleet:mark_published { device = device, state = "removed" } end
  end
  if not self.news:put(item) then self:rewind() end
end

---Goes over the next devices, once other news has left. It waits.
---@return string? problem
function Presence:fill()
  if not self.sweeping or not self.news:is_empty() then return nil end
  local told = self.told
  local devices, after = self.fleet:devices { after = self.after, limit = PAGE }
  if not devices then return after end
  if told ~= self.told then return nil end
  self.sweeping, self.after = after ~= nil, after
  for _, device in ipairs(devices) do
    -- What an event has told is no older than this page.
    if not told[device.id] and not self.news:has(self.topics:about(device.id, "presence")) then
      self:tell(device.id, device)
    end
  end
end

return Presence
