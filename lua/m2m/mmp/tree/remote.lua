-- Another program's exposed tree, as seen from a client. Its values come as separate messages,
-- which look the same whether a `get` or a watch caused them.

local Future = require "m2m.loop.future"
local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local log = require "m2m.base.log"
local paths = require "m2m.tree.path"
local resources = require "m2m.loop.resources"
local spawn = require "m2m.loop.spawn"
local types = require "m2m.tree.types"

---@class m2m.RemoteWatch
---@field path string
---@field notify fun(path: string, value: m2m.Value, caller: m2m.Caller)
---@field last table<string, string> the text of each value that it knows
---@field is_live? boolean false while it learns the values that it starts from
---@field started m2m.Future
---@field task m2m.Task

---@class m2m.RemoteTree
---@field private leaves table<string, m2m.LeafDescription> as far as they have been described
---@field private described_at table<string, number>
---@field private client m2m.MmpClient
---@field private target m2m.MmpIdentity
---@field private caller m2m.Caller
---@field private known table<string, true> the paths that it has sent anything of
---@field private known_count integer
---@field private gets table<table<string, string>, string> what each has gathered, and its path
---@field private watches m2m.RemoteWatch[]
---@field private tap function
---@field private closed? boolean
local Remote = { __name = "m2m.mmp.mount" }
Remote.__index = Remote

local MAX_LEAVES = 100000
-- The other program forgets its watchers when it restarts, and nobody tells us.
local RENEWAL, RETRY = 5, 0.25
local TIME_TO_START = 1
local CODES = { endpoint = "not_found", auth = "read_only", value = "refused", execute = "refused" }
local NOT_FINITE = { nan = 0 / 0, inf = math.huge, ["-inf"] = -math.huge }

---@param client m2m.MmpClient
---@param target m2m.MmpIdentity
---@return m2m.RemoteTree
function Remote.new(client, target)
  local self = setmetatable({
    client = client, target = target, leaves = {}, known = {}, known_count = 0, gets = {}, watches = {},
    described_at = {},
    caller = { protocol = "mmp", peer = target.name .. "@" .. target.host, authenticated = false },
  }, Remote)
  function self.tap(sender, ...)
    return sender.name == target.name and sender.host == target.host and sender.priority == target.priority
      and self:take(...)
  end
  client.endpoints:set_tap(self.tap, true)
  return resources.add(self)
end

---@private
---@param path string
---@param text string
---@return m2m.Value
function Remote:parse(path, text)
  local value_type = self.leaves[path] and types.named[self.leaves[path].type]
  local value = value_type and value_type.parse(text)
  if value_type and value ~= nil then return value end
  return value_type and NOT_FINITE[text] or types.guess(text)
end

---@private
---@param endpoint string
---@param path? string
---@param text? string the value, or the type
---@param access? string
---@param unit? string
---@return boolean is_ours
function Remote:take(endpoint, path, text, access, unit)
  if not (text and (endpoint == "value" or endpoint == "leaf") and paths.is_valid(path)) then return false end
  if not self.known[path] then
    if self.known_count == MAX_LEAVES then
      return log.limited("mmp: %s has too many leaves", self.caller.peer)
    end
    self.known[path], self.known_count = true, self.known_count + 1
  end
  if endpoint == "leaf" then
    self.described_at[path] = clock.now()
    self.leaves[path] = {
      type = types.named[text] and text, access = access, unit = unit ~= "" and unit or nil,
    }
    return true
  end
  for gathered, asked in pairs(self.gets) do gathered[path] = paths.below(asked, path) and text or nil end
  for _, watch in ipairs(self.watches) do
    local is_news = paths.below(watch.path, path) and watch.last[path] ~= text
    if is_news then watch.last[path] = text end
    if is_news and watch.is_live then watch.notify(path, self:parse(path, text), self.caller) end
  end
  return true
end

---@param endpoint string
---@param path string
---@param ... m2m.Value
---@return true?
---@return string? message
---@return string? code
function Remote:ask(endpoint, path, ...)
  if self.closed then return nil, "the mount is closed", "closed" end
  local done, message, code = self.client:send(self.target, endpoint, path, ...)
  -- It may come back as another program.
  if code == "delivery" or code == "disconnected" then self.described_at = {} end
  if done then return true end
  local subject = path == "" and "the tree" or ("'%s'"):format(path)
  return nil, ("%s of %s: %s"):format(subject, self.caller.peer, message), CODES[code] or code
end

---An old description must not refuse a write: the program may have restarted as another.
---@param path string
---@param max_age? number
---@return m2m.LeafDescription?
function Remote:describe(path, max_age)
  local age = clock.now() - (self.described_at[path] or -math.huge)
  return age < (max_age or 2 * RENEWAL) and self.leaves[path] or nil
end

---A watch that is still learning its values would take the effect of our own change for one of them.
---@private
---@param ... any as for `ask`
---@return true?
---@return string? message
---@return string? code
function Remote:change(...)
  local deadline = clock.now() + TIME_TO_START
  for _, watch in ipairs(self.watches) do watch.started:wait(deadline - clock.now()) end
  return self:ask(...)
end

---Forgets a `get`, however it ends.
local Gathering = {}

function Gathering:__close()
  self.gets[self.texts] = nil
end

---@param path string
---@return boolean whether a read of just that path is under way
function Remote:is_reading(path)
  for _, asked in pairs(self.gets) do
    if asked == path then return true end
  end
  return false
end

---@param path string
---@return table<string, m2m.Value>? values by path, of the leaves at or under it
---@return string? message why some or all are missing
---@return string? code
function Remote:read(path)
  local gathering <close> = setmetatable({ gets = self.gets, texts = {} }, Gathering)
  self.gets[gathering.texts] = path
  local done, message, code = self:ask("get", path)
  self.gets[gathering.texts] = nil
  if not done and next(gathering.texts) == nil then return nil, message, code end
  local values, is_described = {}, true
  for leaf in pairs(gathering.texts) do is_described = is_described and self:describe(leaf, RENEWAL) end
  if not is_described then self:ask("describe", path) end
  for leaf, text in pairs(gathering.texts) do
    -- A program with no `describe` is not asked at every read.
    if not self:describe(leaf, RENEWAL) then self.leaves[leaf], self.described_at[leaf] = {}, clock.now() end
    values[leaf] = self:parse(leaf, text)
  end
  return values, message, code
end

---@param value any
---@return nil
---@return string message
---@return string code
local function refuse(value)
  return nil, "the bus carries only single values, not " .. types.show(value), "type"
end

---@param path string
---@param value any
---@return true?
---@return string? message
---@return string? code
function Remote:write(path, value)
  if not types.of(value) then return refuse(value) end
  return self:change("set", path, value)
end

---@param path string
---@param args table
---@return true?
---@return string? message
---@return string? code
function Remote:call(path, args)
  local payloads = {}
  for name, value in pairs(args) do
    if not types.of(name) then return refuse(name) end
    if not types.of(value) then return refuse(value) end
    table.move({ name, value }, 1, 2, #payloads + 1, payloads)
  end
  return self:change("call", path, table.unpack(payloads))
end

---It reads the values again, and so reports what changed meanwhile. For a program that has no
---`watch`, that is the only way to hear of a change.
---@private
---@param path string
---@return true? watching
function Remote:start_watching(path)
  local watching, _, code = self:ask("watch", path)
  if watching or code == "not_found" then
    self:ask("describe", path)
    self:ask("get", path)
  end
  return watching
end

---@private
---@param watch m2m.RemoteWatch
function Remote:keep_watching(watch)
  local delay, is_current = RETRY, false
  while not self.client.closed do
    local rejoined = self.client:membership().rejoined
    local watching = is_current and self:ask("watching", watch.path) or self:start_watching(watch.path)
    watch.is_live, delay = true, watching and RETRY or math.min(2 * delay, RENEWAL)
    watch.started:resolve()
    is_current = select(3, rejoined:wait(watching and RENEWAL or delay)) == "timeout" and watching
  end
end

---@param path string
---@param notify fun(path: string, value: m2m.Value, caller: m2m.Caller) must not wait
---@param from_start? boolean also report the values that there are now
---@return fun() stop
function Remote:watch(path, notify, from_start)
  local watch = { path = path, notify = notify, last = {}, is_live = from_start, started = Future.new() }
  self.watches = { watch, table.unpack(self.watches) }
  watch.task = spawn(self.keep_watching, self, watch)
  return function()
    local others, is_shared = {}, false
    for _, other in ipairs(self.watches) do
      if other ~= watch then others[#others + 1], is_shared = other, is_shared or other.path == path end
    end
    self.watches = others
    if watch.task:cancel() and not is_shared then spawn(self.ask, self, "unwatch", path) end
  end
end

---The branch stays, and all that is asked of it fails. The client stays on the bus.
function Remote:close()
  if not resources.remove(self) then return end
  self.closed = true
  self.client.endpoints:set_tap(self.tap, false)
  local client = self.client
  for _, watch in ipairs(self.watches) do
    watch.task:cancel()
    -- After a reload, the watch at the target is the new script's.
    if client.loan:is_latest() then spawn(client.send, client, self.target, "unwatch", watch.path) end
  end
end

Remote.__close = Remote.close
check.methods(Remote, "mount", "close")

return Remote
