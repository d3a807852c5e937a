-- Publishes the fleet's feed in order. The bookmark passes a reading once the broker has
-- acknowledged it, or has answered the notice that stands in its place.

local Queue = require "m2m.base.queue"
local breather = require("m2m.fleet.paging").breather
local json = require "m2m.base.json"
local log = require "m2m.base.log"
local text = require "m2m.base.text"

---@class m2m.mqtt.Readings
---@field behind boolean the feed may have more
---@field private fleet m2m.Fleet
---@field private topics m2m.mqtt.Topics
---@field private window m2m.mqtt.Window
---@field private bookmark m2m.mqtt.Bookmark
---@field private taken integer the cursor up to which the feed is in the window
---@field private open m2m.Queue of `{cursor, settled}`, in the feed's order
---@field private oldest? {cursor: integer, settled: boolean?} taken from `open`, and not yet passed
local Readings = {}
Readings.__index = Readings

local PAGE = 128
local MAX_QUOTED = 200

local READING = { "device", "path", "time", "value", "cursor" }
local SKIPPED = { "type", "cursor", "device", "path", "reason" }
local MISSED = { "type", "count", "from", "to" }

---@param fleet m2m.Fleet
---@param topics m2m.mqtt.Topics
---@param window m2m.mqtt.Window
---@param bookmark m2m.mqtt.Bookmark
---@return m2m.mqtt.Readings
function Readings.new(fleet, topics, window, bookmark)
  return setmetatable({ fleet = fleet, topics = topics, window = window, bookmark = bookmark }, Readings)
end

---Goes back to the bookmark, for a new connection.
function Readings:rewind()
  self.taken, self.open, self.oldest, self.behind = self.bookmark.cursor, Queue.new(), nil, true
end

---@private
---@param cursor integer
---@return fun() settle lets the bookmark go there, once all before it is settled too
function Readings:hold(cursor)
  local place = { cursor = cursor }
  self.open:push(place)
  return function()
    place.settled = true
    self.oldest = self.oldest or self.open:pop()
    while self.oldest and self.oldest.settled do
      self.bookmark:move(self.oldest.cursor)
      self.oldest = self.open:pop()
    end
  end
end

---@private
---@param reading {cursor: integer, device: string, path: string}
---@param reason string
---@param settle fun()
function Readings:skip(reading, reason, settle)
  local device, path = text.shorten(reading.device, MAX_QUOTED), text.shorten(reading.path, MAX_QUOTED)
  log.limited("MQTT: skipped reading %d, %s of %s: %s", reading.cursor, path, device, reason)
  local notice = { type = "skipped", cursor = reading.cursor, device = device, path = path, reason = reason }
  self.window:add { topic = self.topics.notices, payload = json.encode(notice, SKIPPED), settle = settle }
end

---@private
---@param reading {cursor: integer, device: string, path: string, time: number, value: any}
---@param breathe fun()
function Readings:publish(reading, breathe)
  local settle = self:hold(reading.cursor)
  local encoded, payload = pcall(json.encode, reading, READING, breathe)
  if not encoded then return self:skip(reading, "it cannot be written as JSON", settle) end
  self.window:add {
    topic = self.topics:value(reading.device, reading.path), payload = payload,
    settle = function(refusal)
      if refusal then self:skip(reading, refusal, settle) else settle() end
    end,
  }
end

---Cursors are consecutive, so each that the feed lacks is a value that was removed.
---@private
---@param page {cursor: integer}[]
---@param last integer the cursor up to which the page is all that is left
function Readings:report_missed(page, last)
  local notice, previous = { type = "missed", count = last - self.taken - #page }, self.taken
  if notice.count == 0 then return end
  for i = 1, #page + 1 do
    local cursor = page[i] and page[i].cursor or last + 1
    if cursor > previous + 1 then notice.from, notice.to = notice.from or previous + 1, cursor - 1 end
    previous = cursor
  end
  log.limited("MQTT: %d readings from %d to %d were removed before they could be published",
    notice.count, notice.from, notice.to)
  local settle = self:hold(page[1] and self.taken or last)
  self.window:add { topic = self.topics.notices, payload = json.encode(notice, MISSED), settle = settle }
end

---Adds the feed's next page to the window. It waits.
---@return string? problem
function Readings:fill()
  if not self.behind then return nil end
  self.behind = false
  local newest, message = self.fleet:feed_end()
  if not newest then return message end
  if newest <= self.taken then return nil end
  local page, problem = self.fleet:feed(self.taken, PAGE)
  if not page then return problem end
  local last = page[1] and page[#page].cursor or newest
  self:report_missed(page, last)
  local breathe = breather()
  for _, reading in ipairs(page) do self:publish(reading, breathe) end
  self.taken, self.behind = last, self.behind or last < newest
end

return Readings
