-- What the bridge tells besides readings: outcomes, refusals, notices and presence. It waits in
-- memory until the broker has it, and later news of a subject takes the place of what has not left.

local Queue = require "m2m.base.queue"
local json = require "m2m.base.json"
local log = require "m2m.base.log"

---@class m2m.mqtt.Item: m2m.mqtt.Message
---@field subject any
---@field on_settled? fun() called once the broker has answered, unless its subject has later news

---@class m2m.mqtt.News
---@field losses integer items that were dropped, in all
---@field private topics m2m.mqtt.Topics
---@field private window m2m.mqtt.Window
---@field private order m2m.Queue of the subjects that wait
---@field private waiting table<any, m2m.mqtt.Item> by subject
---@field private leaving m2m.mqtt.Item[] in the window
---@field private bytes integer of those that wait
---@field private dropped integer since the last notice of that
local News = {}
News.__index = News

local MAX_BYTES = 16 << 20
-- Roughly what an item takes besides its topic and payload.
local OVERHEAD = 256
local PAGE = 64

---@param item? m2m.mqtt.Item
---@return integer
local function size_of(item)
  return item and #item.topic + #item.payload + OVERHEAD or 0
end

---@param topics m2m.mqtt.Topics
---@param window m2m.mqtt.Window
---@return m2m.mqtt.News
function News.new(topics, window)
  return setmetatable({
    topics = topics, window = window, order = Queue.new(), waiting = {}, leaving = {}, bytes = 0, dropped = 0,
    losses = 0,
  }, News)
end

---@param item {topic: string, payload: string, retained: boolean?, subject: any, on_settled: fun()?}
---@return boolean kept false if too much is waiting
function News:put(item)
  item.subject = item.subject or item
  local earlier = self.waiting[item.subject]
  local bytes = self.bytes + size_of(item) - size_of(earlier)
  if bytes > MAX_BYTES then
    self.dropped, self.losses = self.dropped + 1, self.losses + 1
    return false
  end
  if not earlier then self.order:push(item.subject) end
  self.waiting[item.subject], self.bytes = item, bytes
  return true
end

---@param subject any
---@return boolean
function News:has(subject)
  return self.waiting[subject] ~= nil
end

---@param subject any
---@return boolean whether news of it waits, or is on its way
function News:is_unsettled(subject)
  for _, item in ipairs(self.leaving) do
    if item.subject == subject then return true end
  end
  return self:has(subject)
end

---@param notice table
---@param keys string[]
function News:notify(notice, keys)
  self:put { topic = self.topics.notices, payload = json.encode(notice, keys) }
end

---@return boolean
function News:is_empty()
  return self.order:size() == 0 and self.dropped == 0
end

---Takes back what the last connection left unacknowledged, ahead of what came since.
function News:rewind()
  local later, unsettled = self.order, self.leaving
  self.order, self.leaving = Queue.new(), {}
  local newest = {}
  for _, item in ipairs(unsettled) do newest[item.subject] = item end
  for _, item in ipairs(unsettled) do
    if newest[item.subject] == item and not self:has(item.subject) then self:put(item) end
  end
  for subject in later.pop, later do self.order:push(subject) end
end

---@private
---@param item m2m.mqtt.Item
function News:hand_over(item)
  function item.settle(refusal)
    if refusal then log.limited("MQTT: cannot publish on %.200s: %s", item.topic, refusal) end
    for i, other in ipairs(self.leaving) do
      if other == item then table.remove(self.leaving, i) end
    end
    if item.on_settled and not self:is_unsettled(item.subject) then item.on_settled() end
  end
  self.leaving[#self.leaving + 1] = item
  self.window:add(item)
end

---Adds some to the window.
function News:fill()
  for _ = 1, math.min(PAGE, self.order:size()) do
    local item = self.waiting[self.order:pop()]
    self.waiting[item.subject], self.bytes = nil, self.bytes - size_of(item)
    self:hand_over(item)
  end
  if self.dropped == 0 or self.order:size() > 0 then return end
  local count = self.dropped
  self.dropped = 0
  log.limited("MQTT: %d messages other than readings were dropped, as too many were waiting", count)
  self:notify({ type = "dropped", count = count }, { "type", "count" })
end

return News
