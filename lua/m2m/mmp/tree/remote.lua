-- Another program's exposed tree, as seen from a client. Its values come as separate messages,
-- which look the same whether a `get` or a watch caused them.

local Watches = require "m2m.mmp.tree.watches"
local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local log = require "m2m.base.log"
local paths = require "m2m.tree.path"
local readings = require "m2m.mmp.tree.readings"
local resources = require "m2m.loop.resources"
local types = require "m2m.tree.types"

---@class m2m.RemoteTree
---@field private leaves table<string, m2m.LeafDescription> as far as they have been described
---@field private described_at table<string, number>
---@field client m2m.MmpClient
---@field target m2m.MmpIdentity
---@field caller m2m.Caller
---@field private known table<string, true> the paths that it has sent anything of
---@field private known_count integer
---@field private gets table<table<string, string>, string> what each has gathered, and its path
---@field watches m2m.RemoteWatches
---@field stale table<string, true> the leaves that it has said are stale, or has stopped giving
---@field private good table<string, true> the others that it has given a value of
---@field private tap function
---@field private closed? boolean
local Remote = { __name = "m2m.mmp.mount" }
Remote.__index = Remote

local MAX_LEAVES = 100000
local RENEWAL = Watches.RENEWAL
local CODES = { endpoint = "not_found", auth = "read_only", value = "refused", execute = "refused" }
local NOT_FINITE = { nan = 0 / 0, inf = math.huge, ["-inf"] = -math.huge }

---@param client m2m.MmpClient
---@param target m2m.MmpIdentity
---@return m2m.RemoteTree
function Remote.new(client, target)
  local self = setmetatable({
    client = client, target = target, leaves = {}, known = {}, known_count = 0, gets = {},
    described_at = {}, stale = {}, good = {},
    caller = { protocol = "mmp", peer = target.name .. "@" .. target.host, authenticated = false },
  }, Remote)
  self.watches = Watches.new(self)
  function self.tap(sender, ...)
    return sender.name == target.name and sender.host == target.host and sender.priority == target.priority
      and self:take(...)
  end
  client.endpoints:set_tap(self.tap, true)
  return resources.add(self)
end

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
---@param path string of a leaf
function Remote:note_stale(path)
  if self.stale[path] then return end
  self.stale[path], self.good[path] = true, nil
  for gathered in pairs(self.gets) do gathered[path] = nil end
  self.watches:tell_stale(path)
end

---A `get` says nothing of a stale leaf, and neither does a program that has gone.
---@param path string that was asked for
---@param texts table<string, string> what came
---@param code? string of the failure
function Remote:note_missing(path, texts, code)
  if code == "closed" or code == "busy" then return end
  local missing = {}
  for leaf in pairs(self.good[path] and { [path] = true } or self.good) do
    if not texts[leaf] and paths.below(path, leaf) then missing[#missing + 1] = leaf end
  end
  for _, leaf in ipairs(missing) do self:note_stale(leaf) end
end

---@private
---@param endpoint string
---@param path? string
---@param text? string the value, or the type
---@param access? string
---@param unit? string
---@return boolean is_ours
function Remote:take(endpoint, path, text, access, unit)
  local is_ours = endpoint == readings.STALE or text and (endpoint == "value" or endpoint == "leaf")
  if not (is_ours and path and paths.is_valid(path)) then return false end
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
  elseif endpoint == readings.STALE then
    self:note_stale(path)
  else
    self.stale[path], self.good[path] = nil, true
    for gathered, asked in pairs(self.gets) do gathered[path] = paths.below(asked, path) and text or nil end
    self.watches:tell_value(path, text)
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
---@return table<string, string> texts by path, of the leaves at or under it
---@return string? message why some or all are missing
---@return string? code
function Remote:gather(path)
  local gathering <close> = setmetatable({ gets = self.gets, texts = {} }, Gathering)
  self.gets[gathering.texts] = path
  local _, message, code = self:ask("get", path)
  self.gets[gathering.texts] = nil
  self:note_missing(path, gathering.texts, code)
  return gathering.texts, message, code
end

---@param path string
---@return table<string, m2m.Value>? values by path, of the leaves at or under it
---@return string? message why some or all are missing
---@return string? code
function Remote:read(path)
  local texts, message, code = self:gather(path)
  if message and next(texts) == nil then
    return nil, message, code == "refused" and self.stale[path] and "stale" or code
  end
  local values, is_described = {}, true
  for leaf in pairs(texts) do is_described = is_described and self:describe(leaf, RENEWAL) end
  if not is_described then self:ask("describe", path) end
  for leaf, text in pairs(texts) do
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
  self.watches:await_start()
  return self:ask("set", path, value)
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
  self.watches:await_start()
  return self:ask("call", path, table.unpack(payloads))
end

---@param path string
---@param notify fun(path: string, value: m2m.Value, caller: m2m.Caller) must not wait
---@param from_start? boolean also report the values that there are now
---@return fun() stop
function Remote:watch(path, notify, from_start)
  return self.watches:add(path, notify, nil, from_start)
end

---The branch stays, and all that is asked of it fails. The client stays on the bus.
function Remote:close()
  if not resources.remove(self) then return end
  self.closed = true
  self.client.endpoints:set_tap(self.tap, false)
  self.watches:close()
end

Remote.__close = Remote.close
check.methods(Remote, "mount", "close")

return Remote
