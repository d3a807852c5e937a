-- For a watcher with no threshold: finds the changes in what is polled, and debounces them.

local Ledger = require "m2m.tree.watch.ledger"
local clock = require "m2m.loop.clock"
local loop = require "m2m.loop"
local samples = require "m2m.tree.watch.samples"

---@class m2m.Changes
---@field private debounce number
---@field private known m2m.Ledger the latest value of each leaf
---@field private bouncing m2m.Ledger the `timer` of each, and its value `before` it began
---@field private tell m2m.Tell
local Changes = {}
Changes.__index = Changes

---@param owner string
---@param options m2m.WatchOptions
---@param tell m2m.Tell
---@return m2m.Changes
function Changes.new(owner, options, tell)
  return setmetatable({
    debounce = options.debounce or 0, known = Ledger.new(owner), bouncing = Ledger.new(owner), tell = tell,
  }, Changes)
end

---@private
---@param path string
---@param before? m2m.Value
---@param value m2m.Value
---@param caller? m2m.Caller
function Changes:tell_when_quiet(path, before, value, caller)
  if self.debounce == 0 then return self.tell(path, value, caller) end
  local bounce = self.bouncing.entries[path] or { before = before }
  if not self.bouncing:put(path, bounce) then return end
  if bounce.timer then bounce.timer:cancel() end
  bounce.timer = loop.at(clock.now() + self.debounce, function()
    self.bouncing:remove(path)
    if not samples.same(bounce.before, value) then self.tell(path, value, caller) end
  end)
end

---@param path string
---@param value m2m.Value
---@param caller? m2m.Caller
function Changes:take(path, value, caller)
  local before = self.known.entries[path]
  if samples.same(before, value) then return end
  self.known:put(path, value)
  self:tell_when_quiet(path, before, value, caller)
end

---@param sample m2m.Sample
---@param is_first boolean what is new in the first one is no change
function Changes:take_sample(sample, is_first)
  self.known:make_room(sample)
  for path, value in pairs(sample) do
    local before = self.known.entries[path]
    local is_kept = not samples.same(before, value) and self.known:put(path, value)
    if is_kept and not (is_first and before == nil) then self:tell_when_quiet(path, before, value) end
  end
end

---@param stored m2m.Sample
function Changes:begin(stored)
  self:take_sample(stored, true)
end

function Changes:cancel()
  for _, bounce in pairs(self.bouncing.entries) do bounce.timer:cancel() end
end

return Changes
