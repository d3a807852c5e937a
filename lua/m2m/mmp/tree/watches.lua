-- A client's watches of another program's tree. That program forgets its watchers when it restarts, and
-- nobody tells us, so each watch is checked from time to time.

local Future = require "m2m.loop.future"
local clock = require "m2m.loop.clock"
local paths = require "m2m.tree.path"
local spawn = require "m2m.loop.spawn"

---@class m2m.RemoteWatch
---@field path string
---@field notify fun(path: string, value: m2m.Value, caller: m2m.Caller)
---@field on_stale? fun(path: string)
---@field last table<string, string> the text of each value that it knows
---@field is_live? boolean false while it learns the values that it starts from
---@field started m2m.Future
---@field task? m2m.Task

---@class m2m.RemoteWatches
---@field private remote m2m.RemoteTree
---@field private list m2m.RemoteWatch[] replaced at each change, since a message may be going through it
local Watches = { RENEWAL = 5 }
Watches.__index = Watches

local RETRY = 0.25
local TIME_TO_START = 1

---@param remote m2m.RemoteTree
---@return m2m.RemoteWatches
function Watches.new(remote)
  return setmetatable({ remote = remote, list = {} }, Watches)
end

---@param path string
---@param text string
function Watches:tell_value(path, text)
  local remote = self.remote
  for _, watch in ipairs(self.list) do
    local is_news = paths.below(watch.path, path) and watch.last[path] ~= text
    if is_news then watch.last[path] = text end
    if is_news and watch.is_live then watch.notify(path, remote:parse(path, text), remote.caller) end
  end
end

---@param path string
function Watches:tell_stale(path)
  for _, watch in ipairs(self.list) do
    if watch.on_stale and paths.below(watch.path, path) then
      watch.last[path] = nil
      watch.on_stale(path)
    end
  end
end

---A watch that is still learning its values would take the effect of our own change for one of them.
function Watches:await_start()
  local deadline = clock.now() + TIME_TO_START
  for _, watch in ipairs(self.list) do watch.started:wait(deadline - clock.now()) end
end

---It reads the values again, and so reports what changed meanwhile. For a program that has no
---`watch`, that is the only way to hear of a change.
---@private
---@param path string
---@return true? watching
function Watches:start_watching(path)
  local watching, _, code = self.remote:ask("watch", path)
  if watching or code == "not_found" then
    self.remote:ask("describe", path)
    self.remote:gather(path)
  else
    self.remote:note_missing(path, {}, code)
  end
  return watching
end

---@private
---@param watch m2m.RemoteWatch
function Watches:keep_watching(watch)
  local remote, delay, is_current = self.remote, RETRY, false
  while not remote.client.closed do
    local rejoined = remote.client:membership().rejoined
    local watching = is_current and remote:ask("watching", watch.path) or self:start_watching(watch.path)
    watch.is_live, delay = true, watching and RETRY or math.min(2 * delay, Watches.RENEWAL)
    watch.started:resolve()
    is_current = select(3, rejoined:wait(watching and Watches.RENEWAL or delay)) == "timeout" and watching
  end
end

---Neither function may wait.
---@param path string
---@param notify fun(path: string, value: m2m.Value, caller: m2m.Caller)
---@param on_stale? fun(path: string)
---@param from_start? boolean also report the values that there are now
---@return fun() stop
function Watches:add(path, notify, on_stale, from_start)
  local watch = {
    path = path, notify = notify, on_stale = on_stale, last = {}, is_live = from_start,
    started = Future.new(),
  }
  self.list = { watch, table.unpack(self.list) }
  watch.task = spawn(self.keep_watching, self, watch)
  return function()
    local others, is_shared = {}, false
    for _, other in ipairs(self.list) do
      if other ~= watch then others[#others + 1], is_shared = other, is_shared or other.path == path end
    end
    self.list = others
    if watch.task:cancel() and not is_shared then spawn(self.remote.ask, self.remote, "unwatch", path) end
  end
end

function Watches:close()
  local client, target = self.remote.client, self.remote.target
  for _, watch in ipairs(self.list) do
    watch.task:cancel()
    -- After a reload, the watch at the target is the new script's.
    if client.loan:is_latest() then spawn(client.send, client, target, "unwatch", watch.path) end
  end
end

return Watches
