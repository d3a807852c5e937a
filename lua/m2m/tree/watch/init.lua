-- Who watches which part of a tree. Every watcher hears of changes in the order that they were made.

local Queue = require "m2m.base.queue"
local check = require "m2m.base.check"
local jobs = require "m2m.loop.jobs"
local log = require "m2m.base.log"
local paths = require "m2m.tree.path"
local task = require "m2m.loop.task"

---@alias m2m.WatchFunction fun(value: any, path: string, caller: m2m.Caller?)

---@class m2m.Watcher
---@field path string
---@field fn? m2m.WatchFunction nil once cancelled
---@field stops fun()[] end its subscriptions to mounts
---@field owner m2m.Watchers
---@field running integer calls of `fn` that have not returned
---@field overflow? {order: m2m.Queue, latest: table<string, table>} news that found too many running
local Watcher = { __name = "m2m.watcher" }
Watcher.__index = Watcher

---@class m2m.Watchers
---@field by_path table<string, m2m.Watcher[]>
---@field private mounts m2m.Mount[]
---@field private pending m2m.Queue
---@field private telling boolean
local Watchers = {}
Watchers.__index = Watchers

-- Watchers that keep setting each other off must not stop the loop.
local REACTIONS_PER_TURN = 1000
local MAX_RUNNING, MAX_OVERFLOW = 1024, 65536

---Runs as a task, and goes on with whatever overflowed meanwhile.
---@private
---@param news table the watcher, the path, the value and the caller
function Watcher:hear(news)
  self.running = self.running + 1
  while news and self.fn do
    task.try("a watcher of " .. self.path, self.fn, news[3], news[2], news[4])
    local overflow = self.overflow
    local path = overflow and overflow.order:pop()
    news = path and overflow.latest[path]
    if news then overflow.latest[path] = nil end
  end
  self.running = self.running - 1
end

---Peers can change values faster than a watcher that waits returns. It then misses some changes,
---but not the last one to each path.
---@param news table
function Watcher:tell(news)
  if self.running < MAX_RUNNING then return task.start("a watcher", self.hear, self, news) end
  log.limited("a watcher of '%s' cannot keep up, and hears only the latest values", self.path)
  self.overflow = self.overflow or { order = Queue.new(), latest = {} }
  local overflow, path = self.overflow, news[2]
  if not overflow.latest[path] then
    if overflow.order:size() == MAX_OVERFLOW then return end
    overflow.order:push(path)
  end
  overflow.latest[path] = news
end

---@return boolean was_watching
function Watcher:cancel()
  if not self.fn then return false end
  self.fn = nil
  local by_path = self.owner.by_path
  local peers = by_path[self.path]
  for i = #peers, 1, -1 do
    if peers[i] == self then table.remove(peers, i) end
  end
  if not peers[1] then by_path[self.path] = nil end
  for _, stop in ipairs(self.stops) do stop() end
  return true
end

Watcher.close, Watcher.__close = Watcher.cancel, Watcher.cancel
check.methods(Watcher, "watcher", "cancel close")

---@return m2m.Watchers
function Watchers.new()
  return setmetatable({ by_path = {}, mounts = {}, pending = Queue.new(), telling = false }, Watchers)
end

-- Ends `tell_pending` however it ends, so that running out of memory silences no watcher.
function Watchers:__close()
  self.telling = false
  if self.pending:size() == 0 then return end
  jobs.defer(Watchers.tell_pending, self)
  self.telling = true
end

---@private
function Watchers:tell_pending()
  local _ <close> = self
  self.telling = true
  for _ = 1, self.pending:size() + REACTIONS_PER_TURN do
    local news = self.pending:pop()
    if not news then break end
    news[1]:tell(news)
  end
end

---A change made by a watcher waits until all have heard of the one before.
---@private
function Watchers:tell()
  if not self.telling then self:tell_pending() end
end

---@private
---@param watcher m2m.Watcher
---@param mount m2m.Mount
function Watchers:subscribe(watcher, mount)
  watcher.stops[#watcher.stops + 1] = mount:subscribe(watcher.path, function(path, value, caller)
    self.pending:push { watcher, path, value, caller }
    self:tell()
  end)
end

---@param path string
---@param fn m2m.WatchFunction
---@return m2m.Watcher
function Watchers:add(path, fn)
  local watcher = setmetatable({ path = path, fn = fn, stops = {}, owner = self, running = 0 }, Watcher)
  self.by_path[path] = self.by_path[path] or {}
  table.insert(self.by_path[path], watcher)
  for _, mount in ipairs(self.mounts) do self:subscribe(watcher, mount) end
  return watcher
end

---@return m2m.Watcher[]
function Watchers:list()
  local present = {}
  for _, watchers in pairs(self.by_path) do table.move(watchers, 1, #watchers, #present + 1, present) end
  return present
end

---@param mount m2m.Mount
function Watchers:add_mount(mount)
  local present = self:list()
  self.mounts[#self.mounts + 1] = mount
  for _, watcher in ipairs(present) do self:subscribe(watcher, mount) end
end

---@param path string
---@param value any
---@param caller? m2m.Caller
function Watchers:notify(path, value, caller)
  if not next(self.by_path) then return end
  local watched = path
  while watched do
    for _, watcher in ipairs(self.by_path[watched] or {}) do
      self.pending:push { watcher, path, value, caller }
    end
    watched = watched ~= "" and paths.split(watched)
  end
  self:tell()
end

return Watchers
