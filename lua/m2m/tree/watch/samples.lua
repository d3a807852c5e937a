-- Values leaf by leaf: flattens what a branch or a mount gives, and keeps something for each leaf.
-- Peers may name the leaves of a mount, so no path is trusted and what is kept has a limit.

local log = require "m2m.base.log"
local paths = require "m2m.tree.path"
local types = require "m2m.tree.types"

local samples = {}

local MAX_LEAVES = 16384

---@alias m2m.Sampled m2m.Value|table null for a leaf that is stale
---@alias m2m.Sample table<string, m2m.Sampled> by the whole path of each leaf

---Visits each leaf in a value.
---@param path string
---@param value any what is there: nested tables for a branch
---@param visit fun(path: string, value: m2m.Value)
---@param parents? table<table, true> only for the recursion: a mount may give a table that holds itself
function samples.each(path, value, visit, parents)
  if types.of(value) then
    if paths.is_valid(path) then
      visit(path, value)
    else
      log.limited("a mount gave a value at '%s', which is not a path", path:sub(1, paths.MAX_SIZE))
    end
  elseif type(value) == "table" and #path < paths.MAX_SIZE then
    parents = parents or {}
    if parents[value] then return end
    parents[value] = true
    for key, member in pairs(value) do samples.each(paths.join(path, key), member, visit, parents) end
    parents[value] = nil
  end
end

---@param path string
---@param value any what is there: nested tables for a branch
---@return m2m.Sample
function samples.of(path, value)
  local sample = {}
  samples.each(path, value, function(leaf, leaf_value) sample[leaf] = leaf_value end)
  return sample
end

---@param node? m2m.Node
---@return boolean whether a null from it means that a leaf is stale; a script's mount may mean anything
function samples.can_go_stale(node)
  return node ~= nil and (node.kind == "leaf" or node.stale ~= nil)
end

---@param a? m2m.Sampled
---@param b? m2m.Sampled
---@return boolean same NaN is the same as NaN
function samples.same(a, b)
  if a ~= a then return b ~= b end
  return a == b
end

---A map by the path of a leaf. Only the leaves of mounts count towards its limit.
---@class m2m.LeafMap
---@field entries table<string, any> only to be read
---@field private count integer of the entries that count
---@field private nodes table<string, m2m.Node>
---@field private owner string
local LeafMap = {}
LeafMap.__index = LeafMap
samples.LeafMap = LeafMap

---@param owner string names it in the log
---@param nodes table<string, m2m.Node> those of the tree
---@return m2m.LeafMap
function LeafMap.new(owner, nodes)
  return setmetatable({ entries = {}, count = 0, owner = owner, nodes = nodes }, LeafMap)
end

---@private
---@param path string of a leaf, or of an aggregate of one, as in "temperature.min"
---@return boolean
function LeafMap:counts(path)
  local node = self.nodes[path] or self.nodes[paths.split(path)]
  return not node or node.kind ~= "leaf"
end

---@param path string
---@param entry any not nil
---@param has_room? boolean the path was among those given to `make_room`, which bounds the map
---@return boolean kept false, with a warning, if the path is new and the map is full
function LeafMap:put(path, entry, has_room)
  if self.entries[path] == nil and self:counts(path) then
    if self.count >= MAX_LEAVES and not has_room then
      log.limited("%s cannot keep track of more than %d leaves, such as %s", self.owner, MAX_LEAVES, path)
      return false
    end
    self.count = self.count + 1
  end
  self.entries[path] = entry
  return true
end

---@param path string
function LeafMap:remove(path)
  if self.entries[path] == nil then return end
  self.entries[path] = nil
  if self:counts(path) then self.count = self.count - 1 end
end

---If the map is full, forgets the leaves of mounts that have gone.
---@param present table<string, any> by path
function LeafMap:make_room(present)
  if self.count < MAX_LEAVES then return end
  for path in pairs(self.entries) do
    if present[path] == nil and self:counts(path) then self:remove(path) end
  end
end

return samples
