-- What the bridge keeps on disk: how far the broker has acknowledged the feed, and whether it should
-- have a session. The first is saved at most once a second, and only if it has moved.

local log = require "m2m.base.log"
local task = require "m2m.loop.task"
local timers = require "m2m.loop.timers"

---@class m2m.mqtt.Bookmark
---@field cursor integer
---@field has_session boolean a broker has given the bridge a session
---@field private fleet m2m.Fleet
---@field private name string
---@field private timer? m2m.Timer while a save is due
---@field private closed? boolean
local Bookmark = {}
Bookmark.__index = Bookmark

local DELAY = 1

---A new one starts at the feed's end: subscribers would take old history for news.
---@param fleet m2m.Fleet
---@param name string
---@return m2m.mqtt.Bookmark?
---@return string? message
function Bookmark.open(fleet, name)
  local saved, message = fleet:bookmark(name)
  if message then return nil, message end
  local cursor = saved and math.tointeger(tonumber(saved))
  if not cursor then
    cursor, message = fleet:feed_end()
    if cursor then message = select(2, fleet:set_bookmark(name, tostring(cursor))) end
    if message then return nil, message end
  end
  local has_session = fleet:bookmark("session " .. name) ~= nil
  return setmetatable({ fleet = fleet, name = name, cursor = cursor, has_session = has_session }, Bookmark)
end

---It waits, the first time.
function Bookmark:note_session()
  if not self.has_session then self.fleet:set_bookmark("session " .. self.name, "begun") end
  self.has_session = true
end

---@private
function Bookmark:save()
  self.timer = nil
  local saved, message = self.fleet:set_bookmark(self.name, tostring(self.cursor))
  if saved or self.closed then return end
  log.limited("MQTT: cannot save how far the bridge has got: %s", message)
  self:move(self.cursor)
end

---@param cursor integer
function Bookmark:move(cursor)
  self.cursor = cursor
  self.timer = self.timer or timers.after(DELAY, function() self:save() end)
end

function Bookmark:close()
  self.closed = true
  if not self.timer then return end
  self.timer:cancel()
  task.start("the MQTT bridge", self.save, self)
end

return Bookmark
