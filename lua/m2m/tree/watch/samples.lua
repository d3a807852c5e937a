-- The values at or below a path, taken leaf by leaf.

local log = require "m2m.base.log"
local paths = require "m2m.tree.path"
local types = require "m2m.tree.types"

local samples = {}

---@alias m2m.Sample table<string, m2m.Value> by the whole path of each leaf

---@param path string
---@param value any
---@param visit fun(path: string, value: m2m.Value)
---@param parents table<table, true?>|false a mount may give a table that holds itself
local function collect(path, value, visit, parents)
  if types.of(value) then
    if not paths.is_valid(path) then
      return log.limited("a mount gave a value at '%s', which is not a path", path:sub(1, paths.MAX_SIZE))
    end
    visit(path, value)
  elseif type(value) == "table" and not parents[value] and #path < paths.MAX_SIZE then
    parents[value] = true
    for key, member in pairs(value) do collect(paths.join(path, key), member, visit, parents) end
    parents[value] = nil
  end
end

---@param path string
---@param value any what is there: nested tables for a branch
---@param visit fun(path: string, value: m2m.Value)
function samples.each(path, value, visit)
  collect(path, value, visit, type(value) == "table" and {})
end

---@param path string
---@param value any
---@return m2m.Sample
function samples.of(path, value)
  local sample = {}
  samples.each(path, value, function(leaf, leaf_value) sample[leaf] = leaf_value end)
  return sample
end

---May wait.
---@param tree m2m.Tree
---@param path string
---@return m2m.Sample sample without the leaves that cannot be read
function samples.read(tree, path)
  return samples.of(path, (tree:get(path)))
end

---@param node? m2m.Node
---@param visit fun(node: m2m.Leaf|m2m.Mount)
local function walk(node, visit)
  if node and node.kind ~= "branch" then return visit(node) end
  for _, child in ipairs(node or {}) do walk(child, visit) end
end

---Runs no handler, and so never waits.
---@param tree m2m.Tree
---@param path string
---@return m2m.Sample sample of the leaves that hold their own values
function samples.stored(tree, path)
  local sample = {}
  walk(tree:find(path), function(node)
    if node.kind == "leaf" and not node.options.get then sample[node.path] = node.value end
  end)
  return sample
end

---@param tree m2m.Tree
---@param path string
---@return string? path of a leaf or a mount there that can change without telling its watchers
function samples.find_silent(tree, path)
  local found
  walk(tree:find(path), function(node)
    local is_silent = node.kind == "leaf" and node.options.get
      or node.kind == "mount" and not node.handler.watch
    found = found or is_silent and node.path or nil
  end)
  return found
end

---@param a? m2m.Value
---@param b? m2m.Value
---@return boolean same NaN is the same as NaN
function samples.same(a, b)
  return a == b or a ~= a and b ~= b
end

return samples
