-- Turns a report's values into records, and remembers which were stored.

local Ledger = require "m2m.tree.watch.ledger"
local log = require "m2m.base.log"
local options = require "m2m.uplink.report.options"
local paths = require "m2m.tree.path"
local samples = require "m2m.tree.watch.samples"
local task = require "m2m.loop.task"

---@alias m2m.Send fun(path: string, body: table): true?, string?, string?

---@class m2m.Recorder
---@field owner string names the report in the log
---@field base string the path of its records
---@field private path string
---@field private deadband? number|table<string, number>
---@field private stored? m2m.Ledger the last value of each key, if only changes are sent
---@field private send m2m.Send
local Recorder = {}
Recorder.__index = Recorder

---@param path string
---@param given m2m.ReportOptions
---@param send m2m.Send
---@return m2m.Recorder
function Recorder.new(path, given, send)
  local owner = ("the report of '%s'"):format(path)
  local only_changes = given.on_change or given.deadband or not (given.period or given.window)
  return setmetatable({
    owner = owner, path = path, base = path, deadband = given.deadband, send = send,
    stored = only_changes and Ledger.new(owner) or nil,
  }, Recorder)
end

---A report of one leaf goes to the branch above it. Under a mount, only a value shows what is a leaf.
---@param leaf string
function Recorder:note(leaf)
  if leaf == self.path then self.base = leaf:match "^(.*)%." or "" end
end

---@param path string
---@return string key in a body
function Recorder:key_of(path)
  return paths.below(self.base, path)
end

---@param path string
---@param value m2m.Value
---@return boolean is_news whether it is worth sending
function Recorder:is_news(path, value)
  if not self.stored then return true end
  local last = self.stored.entries[path]
  if samples.same(last, value) then return false end
  local deadband = options.for_key(self.deadband, self:key_of(path))
  if not deadband or type(last) ~= "number" or type(value) ~= "number" then return true end
  local distance = value > last and value - last or last - value
  -- It is negative if integers overflowed, and NaN if either is.
  return not (distance >= 0 and distance <= deadband)
end

---A record that is too large is halved, so that a value which cannot fit takes no other with it.
---@private
---@param values m2m.Sample
---@param list string[] the paths of those to store
---@param unsent m2m.Sample
function Recorder:store_part(values, list, unsent)
  local body = {}
  for _, path in ipairs(list) do body[self:key_of(path)] = values[path] end
  local stored, message, code = task.try(self.owner, self.send, self.base, body)
  if code == "too_large" and list[2] then
    table.sort(list)
    self:store_part(values, table.move(list, 1, #list // 2, 1, {}), unsent)
    self:store_part(values, table.move(list, #list // 2 + 1, #list, 1, {}), unsent)
  elseif code == "too_large" then
    log.limited("%s leaves out %s: %s", self.owner, list[1], message)
  elseif not stored then
    log.limited("%s could not be stored: %s", self.owner, message)
    for _, path in ipairs(list) do unsent[path] = values[path] end
  elseif self.stored then
    for _, path in ipairs(list) do self.stored:put(path, values[path]) end
  end
end

---Sends those of the values that are news.
---@param values m2m.Sample
---@return m2m.Sample unsent those that failed, and may yet succeed
function Recorder:store(values)
  local list, unsent = {}, {}
  for path, value in pairs(values) do
    if self:is_news(path, value) then list[#list + 1] = path end
  end
  if self.stored then self.stored:make_room(values) end
  if list[1] then self:store_part(values, list, unsent) end
  return unsent
end

return Recorder
