-- Who watches which part of a tree, and the delivery of each change to them.
--
-- Every watcher is called for changes in the order that they were made. All events go through one queue,
-- and only the outermost `notify` drains it, so a change that a watcher makes comes after every call for
-- the change before. Each call is a task: one that waits delays no other. While `draining` is true, `drain`
-- is either running or deferred.

local Queue = require "m2m.base.queue"
local check = require "m2m.base.check"
local jobs = require "m2m.loop.jobs"
local log = require "m2m.base.log"
local null = require("m2m.core").bysant.null
local paths = require "m2m.tree.path"
local task = require "m2m.loop.task"

-- Watchers that keep setting each other off must not stop the loop.
local REACTIONS_PER_TURN = 1000
local MAX_RUNNING, MAX_BACKLOG = 1024, 65536

---@alias m2m.WatchFunction fun(value: any, path: string, caller: m2m.Caller?)

---One change for one watcher. It is a list, which is cheaper to make than a record.
---@class m2m.WatchEvent
---@field [1] m2m.Watcher
---@field [2] string path
---@field [3] any value
---@field [4] m2m.Caller?

---@class m2m.Watcher
---@field path string
---@field fn? m2m.WatchFunction nil once cancelled
---@field stops fun()[] called when it is cancelled, to end what feeds it
---@field owner m2m.Watchers
---@field hears_stale? boolean it gets null for a leaf that goes stale
---@field running integer calls of `fn` that have not returned
---@field backlog? {order: m2m.Queue, latest: table<string, m2m.WatchEvent>} what found too many running
local Watcher = { __name = "m2m.watcher" }
Watcher.__index = Watcher

---Runs as a task, and goes on with the backlog once `fn` returns.
---@private
---@param event m2m.WatchEvent
function Watcher:run(event)
  self.running = self.running + 1
  while self.fn do
    task.try("a watcher of " .. self.path, self.fn, event[3], event[2], event[4])
    local backlog = self.backlog
    if not backlog then break end
    local path = backlog.order:pop()
    if not path then break end
    event, backlog.latest[path] = backlog.latest[path], nil
  end
  self.running = self.running - 1
end

---Peers can change values faster than a watcher that waits returns. It then misses some changes,
---but not the last one to each path.
---@param event m2m.WatchEvent
function Watcher:deliver(event)
  if self.running < MAX_RUNNING then
    task.start("a watcher", self.run, self, event)
    return
  end
  log.limited("a watcher of '%s' cannot keep up, and hears only the latest values", self.path)
  local backlog, path = self.backlog or { order = Queue.new(), latest = {} }, event[2]
  self.backlog = backlog
  if not backlog.latest[path] then
    if backlog.order:size() == MAX_BACKLOG then return end
    backlog.order:push(path)
  end
  backlog.latest[path] = event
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

---@class m2m.Watchers
---@field by_path table<string, m2m.Watcher[]> has no empty list
---@field private mounts m2m.Mount[]
---@field private pending m2m.Queue of events
---@field private draining boolean
---@field private is_hold_ending? boolean whether `end_hold` is deferred
local Watchers = {}
Watchers.__index = Watchers

---@return m2m.Watchers
function Watchers.new()
  return setmetatable({ by_path = {}, mounts = {}, pending = Queue.new(), draining = false }, Watchers)
end

function Watchers:drain()
  local _ <close> = self
  self.draining = true
  for _ = 1, self.pending:size() + REACTIONS_PER_TURN do
    local event = self.pending:pop()
    if not event then break end
    event[1]:deliver(event)
  end
end

---Defers what `drain` left, however it ended, so that running out of memory silences no watcher.
function Watchers:__close()
  self.draining = false
  if self.pending:size() == 0 then return end
  jobs.defer(Watchers.drain, self)
  self.draining = true
end

---Queues the change for the watchers of the path and of each branch above it.
---@param path string
---@param value any
---@param caller? m2m.Caller
---@param node? m2m.Node at the path or above it, which spares splitting the path from there on
---@param is_stale? boolean the value is null, and is only for the watchers that have asked for that
function Watchers:notify(path, value, caller, node, is_stale)
  local by_path, watched = self.by_path, path
  if not next(by_path) then return end
  local is_heard = false
  while true do
    local watchers = by_path[watched]
    if watchers then
      for _, watcher in ipairs(watchers) do
        if not is_stale or watcher.hears_stale then self.pending:push { watcher, path, value, caller } end
      end
      is_heard = true
    end
    if watched == "" then break end
    if node and node.path == watched then
      node = node.parent --[[@as m2m.Branch]]
      watched = node.path
    else
      watched = paths.split(watched)
    end
  end
  if is_heard and not self.draining then self:drain() end
end

---@param branch m2m.Branch
---@return boolean whether it is watched, or one above it is
function Watchers:cover(branch)
  return self.by_path[branch.path] ~= nil or branch.parent ~= nil and self:cover(branch.parent)
end

---@private
function Watchers:end_hold()
  self.is_hold_ending = false
  self:drain()
end

---Keeps changes in the queue until `drain`, or until the caller waits.
---@return boolean must_drain false if that is already running or deferred
function Watchers:hold()
  if self.draining then return false end
  if not self.is_hold_ending then jobs.defer(Watchers.end_hold, self) end
  self.draining, self.is_hold_ending = true, true
  return true
end

---@private
---@param watcher m2m.Watcher
---@param mount m2m.Mount
function Watchers:subscribe(watcher, mount)
  watcher.stops[#watcher.stops + 1] = mount:subscribe(watcher.path, function(path, value, caller)
    if value == null and mount.stale and not watcher.hears_stale then return end
    self.pending:push { watcher, path, value, caller }
    if not self.draining then self:drain() end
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

---@return m2m.Watcher[] watchers a copy, so they can be cancelled on the way through it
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

return Watchers
