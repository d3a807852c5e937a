-- The filter of a watch that has no threshold.

local clock = require "m2m.loop.clock"
local loop = require "m2m.loop"
local samples = require "m2m.tree.watch.samples"

---Emits each change, once its leaf has been quiet for `debounce` seconds.
---@class m2m.ChangeFilter
---@field private debounce number
---@field private latest m2m.LeafMap the value of each leaf
---@field private bouncing m2m.LeafMap for a leaf that is not quiet yet, its `timer` and its value `before`
---@field private emit m2m.Emit
local ChangeFilter = {}
ChangeFilter.__index = ChangeFilter

---@param owner string names it in the log
---@param options m2m.WatchOptions
---@param emit m2m.Emit
---@param sampler m2m.Sampler
---@return m2m.ChangeFilter
function ChangeFilter.new(owner, options, emit, sampler)
  local self = setmetatable({
    debounce = options.debounce or 0, latest = sampler:new_map(owner), bouncing = sampler:new_map(owner),
    emit = emit,
  }, ChangeFilter)
  self:add_sample(sampler:stored_values(), true)
  return self
end

---@private
---@param leaf string
---@param before? m2m.Sampled
---@param value m2m.Sampled
---@param caller? m2m.Caller
function ChangeFilter:emit_when_quiet(leaf, before, value, caller)
  if self.debounce == 0 then
    self.emit("change", leaf, value, caller)
    return
  end
  local bounce = self.bouncing.entries[leaf] or { before = before }
  if not self.bouncing:put(leaf, bounce) then return end
  if bounce.timer then bounce.timer:cancel() end
  bounce.timer = loop.at(clock.now() + self.debounce, function()
    self.bouncing:remove(leaf)
    if not samples.same(bounce.before, value) then self.emit("change", leaf, value, caller) end
  end)
end

---@param leaf string
---@param value m2m.Sampled
---@param caller? m2m.Caller
function ChangeFilter:add(leaf, value, caller)
  local before = self.latest.entries[leaf]
  if samples.same(before, value) then return end
  self.latest:put(leaf, value)
  self:emit_when_quiet(leaf, before, value, caller)
end

---A leaf that there is no room for is left out, or it would seem to change at every poll.
---@param sample m2m.Sample
---@param is_first boolean a leaf that is new in the first sample has not changed
function ChangeFilter:add_sample(sample, is_first)
  self.latest:make_room(sample)
  for leaf, value in pairs(sample) do
    local before = self.latest.entries[leaf]
    if not samples.same(before, value) and self.latest:put(leaf, value) then
      if before ~= nil or not is_first then self:emit_when_quiet(leaf, before, value) end
    end
  end
end

---Forgets a leaf that has gone stale, so that its next value is a change.
---@param leaf string
function ChangeFilter:withdraw(leaf)
  local bounce = self.bouncing.entries[leaf]
  if bounce then bounce.timer:cancel() end
  self.bouncing:remove(leaf)
  self.latest:remove(leaf)
end

function ChangeFilter:cancel()
  for _, bounce in pairs(self.bouncing.entries) do bounce.timer:cancel() end
end

return ChangeFilter
