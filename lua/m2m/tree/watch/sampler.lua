-- Feeds a watch or a report with the leaves at or below a path, by polling and as they change.
--
-- A sample never undoes a change. A read can wait, and the handler of a sample can write to the tree, so a
-- leaf that changes during either is dropped from that sample. Only one read runs at a time.

local decimal = require "m2m.base.decimal"
local log = require "m2m.base.log"
local loop = require "m2m.loop"
local null = require("m2m.core").bysant.null
local paths = require "m2m.tree.path"
local samples = require "m2m.tree.watch.samples"
local task = require "m2m.loop.task"
local timers = require "m2m.loop.timers"
local types = require "m2m.tree.types"

---@alias m2m.SampleHandler fun(sample: m2m.Sample, is_first: boolean)

---The leaves for which a sampler gives null: the stale ones, or also those whose handler fails to read.
---@alias m2m.Nulls "stale"|"unreadable"

---@class m2m.Sampler
---@field private nulls? m2m.Nulls
---@field private tree m2m.Tree
---@field private path string
---@field private on_sample? m2m.SampleHandler only while it polls
---@field private first? m2m.Timer
---@field private interval? m2m.Interval
---@field private changed? table<string, true> during a read, the leaves that have changed since it began
---@field private sample? m2m.Sample while `on_sample` has it
---@field private has_read? boolean
local Sampler = {}
Sampler.__index = Sampler

---@param tree m2m.Tree
---@param path string
---@param nulls? m2m.Nulls
---@return m2m.Sampler
function Sampler.new(tree, path, nulls)
  return setmetatable({ tree = tree, path = path, nulls = nulls }, Sampler)
end

---@param owner string names it in the log
---@return m2m.LeafMap
function Sampler:new_map(owner)
  return samples.LeafMap.new(owner, self.tree.nodes)
end

---@param leaf string
---@return boolean may false if the script has given the leaf another type
function Sampler:may_be_f32(leaf)
  local node = self.tree.nodes[leaf]
  return not node or node.kind ~= "leaf" or node.type == types.named.f32
end

---A 32-bit float from equipment is a little off the decimal that it stands for.
---@generic T
---@param leaf string
---@param value T
---@return T value as it is to be compared with numbers that users wrote
function Sampler:as_written(leaf, value)
  if not (self:may_be_f32(leaf) and decimal.is_f32(value)) then return value end
  -- The least or the greatest of a leaf's values is below its path.
  local node = self.tree:find(leaf) or self.tree.nodes[paths.split(leaf)]
  local is_f32 = node and node.kind ~= "branch" and node:type_at(leaf) == types.named.f32
  return is_f32 and decimal.of_f32(value) or value
end

---@param leaf string
---@return boolean whether it has lost its value, even quietly
function Sampler:is_withdrawn(leaf)
  local node = self.tree.nodes[leaf]
  return node ~= nil and node.kind == "leaf" and node.absence ~= nil
end

---@param leaf string
---@return boolean may false if its type is boolean or string
function Sampler:may_be_number(leaf)
  local node = self.tree.nodes[leaf]
  return not (node and node.kind == "leaf" and node.type and not node.type.is_number)
end

---Visits the leaves and the mounts at or below a node.
---@param node? m2m.Node
---@param visit fun(node: m2m.Node)
local function walk(node, visit)
  if not node then return end
  if node.kind ~= "branch" then visit(node) end
  for _, child in ipairs(node) do walk(child, visit) end
end

---Runs no handler, and so never waits.
---@return m2m.Sample sample of the leaves that hold their own values
function Sampler:stored_values()
  local sample = {}
  walk(self.tree:find(self.path), function(node)
    if node.kind == "leaf" and not node.options.get then sample[node.path] = node.value end
  end)
  return sample
end

---@param node m2m.Node a leaf or a mount
---@return boolean is_silent whether it can change without notifying its watchers
local function is_silent(node)
  if node.kind == "leaf" then return node.options.get ~= nil end
  return not node.handler.watch
end

---@private
---@param owner string
function Sampler:warn_if_silent(owner)
  local silent
  walk(self.tree:find(self.path), function(node)
    if not silent and is_silent(node) then silent = node.path end
  end)
  if silent then
    log.warn("%s needs a 'period' to see %s change, since a 'get' handler gives it", owner, silent)
  end
end

---May wait.
---@param tree m2m.Tree
---@param path string
---@return m2m.Sample sample without the leaves that cannot be read
local function read_leaves(tree, path)
  return samples.of(path, (tree:get(path)))
end

---@private
---@param sample m2m.Sample
function Sampler:add_nulls(sample)
  local is_empty, counts_failures = next(sample) == nil, self.nulls == "unreadable"
  walk(self.tree:find(self.path), function(node)
    if node.kind == "mount" then
      if counts_failures and is_empty and paths.below(node.path, self.path) then sample[self.path] = null end
      for below in pairs(node.stale or {}) do
        local leaf = paths.join(node.path, below)
        if sample[leaf] == nil and paths.below(self.path, leaf) then sample[leaf] = null end
      end
    elseif sample[node.path] == nil then
      local is_stale = node.absence and node.absence.is_stale
      if is_stale or counts_failures and node.options.get then sample[node.path] = null end
    end
  end)
end

---@private
function Sampler:read()
  if self.changed then return end
  self.changed = {}
  local sample = task.try("reading " .. self.path, read_leaves, self.tree, self.path) or {}
  if self.nulls then self:add_nulls(sample) end
  for leaf in pairs(self.changed) do sample[leaf] = nil end
  local is_first = not self.has_read
  self.changed, self.sample, self.has_read = nil, sample, true
  if self.on_sample then self.on_sample(sample, is_first) end
  self.sample = nil
end

---Reads the path on the next turn of the loop, and then at each period if there is one.
---@param owner string names it in the log
---@param period? number
---@param on_sample m2m.SampleHandler
function Sampler:poll(owner, period, on_sample)
  self.on_sample = on_sample
  self.first = loop.at(0, function()
    if not period then self:warn_if_silent(owner) end
    self:read()
  end)
  if period then self.interval = timers.every(period, function() self:read() end) end
end

function Sampler:stop_polling()
  self.on_sample = nil
  if self.first then self.first:cancel() end
  if self.interval then self.interval:cancel() end
end

---Calls a function for each leaf that changes. A mount may notify of several at once.
---@param on_change fun(leaf: string, value: m2m.Sampled, caller: m2m.Caller?)
---@return m2m.Watcher
function Sampler:watch(on_change)
  local watcher = self.tree.watchers:add(self.path, function(value, path, caller)
    local is_stale = value == null and samples.can_go_stale(self.tree:find(path))
    for leaf, leaf_value in pairs(is_stale and { [path] = null } or samples.of(path, value)) do
      if self.changed then self.changed[leaf] = true end
      if self.sample then self.sample[leaf] = nil end
      on_change(leaf, leaf_value, caller)
    end
  end)
  watcher.hears_stale = self.nulls ~= nil
  return watcher
end

return Sampler
