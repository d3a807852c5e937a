-- A tree's nodes: adding leaves and mounts, giving remote leaves their values, and finding a path.
-- `m2m.tree` adds the rest of the class, which serves reads, writes and calls.

local Leaf = require "m2m.tree.leaf"
local check = require "m2m.base.check"
local null = require("m2m.core").bysant.null
local paths = require "m2m.tree.path"

---@class m2m.Branch
---@field kind "branch"
---@field path string
---@field parent? m2m.Branch
---@field [integer] m2m.Node its children, in the order that they were defined

---@alias m2m.Node m2m.Leaf|m2m.Mount|m2m.Branch

---@class m2m.Tree
---@field nodes table<string, m2m.Node>
---@field private latest_absence? m2m.Absence for the next leaf that is withdrawn in the same way
---@field private add_system? fun(tree: m2m.Tree) fills in @sys, when that is first wanted
local Tree = {}

local SYSTEM = "@sys"

---@private
function Tree:reveal_system()
  local add = self.add_system
  self.add_system = nil
  if add then add(self) end
end

---@param path string
---@return m2m.Node? node at the path, or the mount that it lies under
function Tree:find(path)
  local node = self.nodes[path]
  if node or not paths.is_valid(path) then return node end
  if self.add_system and paths.below(SYSTEM, path) then
    self:reveal_system()
    return self:find(path)
  end
  repeat
    path = paths.split(path)
    node = self.nodes[path]
  until node
  return node.kind == "mount" and node or nil
end

---@param where string
---@param node m2m.Node
function Tree:attach(where, node)
  if self.nodes[node.path] then check.misuse("%s: '%s' is already defined", where, node.path) end
  local above = paths.split(node.path)
  if not self.nodes[above] then self:attach(where, { kind = "branch", path = above }) end
  local parent = self.nodes[above]
  if parent.kind ~= "branch" then
    check.misuse("%s: '%s' is a %s, so '%s' cannot be under it", where, above, parent.kind, node.path)
  end
  self.nodes[node.path], node.parent = node, parent --[[@as m2m.Branch]]
  -- A read of the root is for the device's own variables.
  if node.path ~= SYSTEM then parent[#parent + 1] = node end
  if node.kind == "leaf" and node.options.stale_after then require("m2m.tree.expiry").start(self, node) end
end

---@param path string
---@param leaf m2m.LeafOptions|m2m.Value
---@return true
function Tree:define(path, leaf)
  self:attach("tree:define", Leaf.new(paths.check("tree:define", path), leaf))
  if self.nodes[SYSTEM] then self:reveal_system() end
  return true
end

---@private
---@param leaves table<string, m2m.LeafOptions|m2m.Value>
function Tree:define_all(leaves)
  local sorted = {}
  check.argument("m2m.tree", "leaves", leaves, check.table)
  for path in pairs(leaves) do sorted[#sorted + 1] = paths.check("m2m.tree", path) end
  table.sort(sorted)
  for _, path in ipairs(sorted) do self:attach("m2m.tree", Leaf.new(path, leaves[path])) end
  if self.nodes[SYSTEM] then self:reveal_system() end
end

---@param path string
---@param handler m2m.MountHandler
---@param misplaced? any options here would otherwise leave the mount open to all, with no word
---@return true
function Tree:mount(path, handler, misplaced)
  if type(misplaced) == "table" then check.misuse "tree:mount: 'writable' belongs in the handler's table" end
  local mount = require("m2m.tree.mount").new(paths.check("tree:mount", path), handler)
  self:attach("tree:mount", mount)
  self.watchers:add_mount(mount)
  if self.nodes[SYSTEM] then self:reveal_system() end
  return true
end

---@param leaf m2m.Leaf
---@param value m2m.Value
---@param value_type m2m.Type
---@param caller m2m.Caller
function Tree:publish(leaf, value, value_type, caller)
  if leaf.type ~= value_type then leaf.type = value_type end
  if leaf:store(value) then self.watchers:notify(leaf.path, value, caller, leaf) end
end

---Until the next value, reads of the leaf fail in this way. Watches and reports hear once that it is stale.
---@param leaf m2m.Leaf
---@param message string|fun(path: string): string
---@param code string
---@param is_quiet? boolean nothing is wrong with its source, so they hear nothing yet
function Tree:withdraw(leaf, message, code, is_quiet)
  local was_stale = leaf.absence ~= nil and leaf.absence.is_stale
  local is_news = not (was_stale or is_quiet or self.is_retired)
  local is_stale, latest = was_stale or is_news, self.latest_absence
  if not (latest and latest.message == message and latest.code == code and latest.is_stale == is_stale) then
    self.latest_absence = { message = message, code = code, is_stale = is_stale }
  end
  leaf:store(nil)
  leaf.absence = self.latest_absence
  if is_news then self.watchers:notify(leaf.path, null, nil, leaf, true) end
end

return Tree
