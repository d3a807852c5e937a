-- Who on the bus watches which part of an exposed tree. A broker does not say when a client leaves,
-- so a watch ends when a value cannot be delivered and its watcher is no longer there.

local LeafMap = require("m2m.tree.watch.samples").LeafMap
local clock = require "m2m.loop.clock"
local log = require "m2m.base.log"
local readings = require "m2m.mmp.tree.readings"

---@class m2m.Subscription
---@field sender m2m.MmpIdentity
---@field path string
---@field watcher m2m.Watcher
---@field has_missed? boolean a value did not get through, so its watcher must read again
---@field recheck_at? number a loop kept a value from it, so its watcher must read again by then

---@class m2m.Subscribers
---@field count integer
---@field closed? boolean
---@field private tree m2m.Tree
---@field private client m2m.MmpClient
---@field private watches table<string, m2m.Subscription>
---@field private overhearing table<m2m.MmpNews, true>
---@field private sweeping? boolean
local Subscribers = {}
Subscribers.__index = Subscribers

---What watchers have been told since a task began to read. Having heard a new value, they must not
---be sent the old one, for they cannot tell that from a change.
---@class m2m.MmpNews
---@field told m2m.LeafMap the latest message for each path
---@field owner table<m2m.MmpNews, true>
local News = {}
News.__index = News

local MAX_WATCHES = 1024

---@param message string[]
---@return string[] message the same, or one with a newer value
function News:latest(message)
  return message[1] == "value" and self.told.entries[message[2]] or message
end

function News:__close()
  self.owner[self] = nil
end

---@param tree m2m.Tree
---@param client m2m.MmpClient
---@return m2m.Subscribers
function Subscribers.new(tree, client)
  return setmetatable({
    tree = tree, client = client, watches = {}, overhearing = {}, count = 0,
  }, Subscribers)
end

---@return m2m.MmpNews news for a to-be-closed variable
function Subscribers:overhear()
  local told = LeafMap.new("a reply on the bus", self.tree.nodes)
  local news = setmetatable({ told = told, owner = self.overhearing }, News)
  self.overhearing[news] = true
  return news
end

---@param sender m2m.MmpIdentity
---@param path string
---@return string
local function key_of(sender, path)
  return table.concat({ sender.priority, sender.host, sender.name, path }, "\xfe")
end

---@param sender m2m.MmpIdentity
---@param path string
---@return boolean
function Subscribers:is_current(sender, path)
  local watch = self.watches[key_of(sender, path)]
  return watch ~= nil and not watch.has_missed and clock.now() < (watch.recheck_at or math.huge)
end

---@param sender m2m.MmpIdentity
---@param path string
function Subscribers:remove(sender, path)
  local key = key_of(sender, path)
  if not self.watches[key] then return end
  self.watches[key].watcher:cancel()
  self.watches[key], self.count = nil, self.count - 1
end

---May wait.
---@private
---@param sender m2m.MmpIdentity
---@param path string
function Subscribers:remove_if_gone(sender, path)
  local _, _, code = self.client:query(sender)
  if code == "not_found" or code == "closed" then self:remove(sender, path) end
end

---@private
---@param sender m2m.MmpIdentity
---@param watched string
---@param messages string[][]
function Subscribers:tell(sender, watched, messages)
  for news in pairs(self.overhearing) do
    for _, message in ipairs(messages) do news.told:put(message[2], message) end
  end
  local news <close> = messages[2] and self:overhear()
  for _, message in ipairs(messages) do
    local latest = news and news:latest(message) or message
    local sent, problem, code = self.client:send(sender, table.unpack(latest))
    -- A watcher need not know of stale values.
    sent = sent or latest[1] == readings.STALE and code == "endpoint"
    local watch = not sent and self.watches[key_of(sender, watched)]
    if watch and code ~= "too_large" and code ~= "unsendable" then watch.has_missed = true end
    if code == "delivery" or code == "closed" then return self:remove_if_gone(sender, watched) end
    if not sent then log.limited("mmp: cannot tell %s of %s: %s", sender.name, message[2], problem) end
  end
end

---Watching again adds no second watch. May wait.
---@param sender m2m.MmpIdentity
---@param path string
---@return true?
---@return string? message
---@return string? code
function Subscribers:add(sender, path)
  local key = key_of(sender, path)
  if not self.watches[key] and self.count >= MAX_WATCHES and not self.sweeping then
    self.sweeping = true
    local present = {}
    for _, watch in pairs(self.watches) do present[#present + 1] = watch end
    for _, watch in ipairs(present) do self:remove_if_gone(watch.sender, watch.path) end
    self.sweeping = false
    if self.closed then return nil, "the tree has left the bus", "not_found" end
  end
  if self.watches[key] then
    self.watches[key].has_missed, self.watches[key].recheck_at = nil, nil
    return true
  end
  if self.count >= MAX_WATCHES then return nil, "there are too many watches", "busy" end
  local watcher = self.tree:watch(path, function(value, changed)
    local node = self.tree:find(changed)
    if readings.is_echo(node, sender) and #path < #node.path then return end
    local cut = node and node.loops and #path < #node.path and node.loops:find_cut(sender, changed)
    if cut then
      self.watches[key].recheck_at = cut.recheck_at
      return
    end
    self:tell(sender, path, readings.of_value(node, changed, value))
  end)
  watcher.hears_stale = true
  self.watches[key], self.count = { sender = sender, path = path, watcher = watcher }, self.count + 1
  return true
end

function Subscribers:close()
  self.closed = true
  for _, watch in pairs(self.watches) do self:remove(watch.sender, watch.path) end
end

return Subscribers
