-- A device's variables and commands, by path. It knows no protocol: they all come through here,
-- each with its caller.

local Leaf = require "m2m.tree.leaf"
local Lock = require "m2m.loop.lock"
local Owner = require "m2m.loop.owner"
local Watchers = require "m2m.tree.watch"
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
---@field write_locks table<string, m2m.Lock> by path, for protocols whose writes have an order
---@field watchers m2m.Watchers
---@field owner? m2m.Owner whose timers its own are, so that a reload pauses and ends them
---@field is_retired? boolean a newer script has taken over, or the agent is stopping
---@field is_guarded boolean it has `validators` or `observers`
---@field validators? m2m.Validator[]
---@field observers? table<thread, fun(node: m2m.Node?, problem: string?)> each hears of its thread's `set`s
---@field trusts_all? boolean its @sys needs no authenticated caller
---@field private latest_absence? m2m.Absence for the next leaf that is withdrawn in the same way
---@field private add_system? fun(tree: m2m.Tree) fills in @sys, when that is first wanted
local Tree = { __name = "m2m.tree" }
Tree.__index = Tree

Tree.EXPECTED = check.instance(Tree, "a tree from m2m.tree")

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

---A malformed path is the script's mistake if there is no caller, and otherwise just unknown.
---@param self m2m.Tree
---@param where string
---@param path any
---@param caller? m2m.Caller
---@param branch_code? string how a branch fails; nil if one will do
---@return m2m.Node? node
---@return string? message
---@return string? code
local function locate(self, where, path, caller, branch_code)
  if getmetatable(self) ~= Tree then check.misuse("%s: call it with a colon", where) end
  if caller and type(caller) ~= "table" then check.argument(where, "caller", caller, check.table) end
  local node = self.nodes[path]
    or self:find(caller and type(path) == "string" and path or paths.check(where, path))
  if not node then return nil, path .. " does not exist", "not_found" end
  if branch_code and node.kind == "branch" then
    return nil, ("'%s' is a branch"):format(path), branch_code
  end
  return node
end

---@param branch m2m.Branch
---@param caller? m2m.Caller
---@return table values without those that cannot be read
local function read_branch(branch, caller)
  local values = {}
  for _, child in ipairs(branch) do
    local _, key = paths.split(child.path)
    if child.kind == "branch" then
      values[key] = read_branch(child, caller)
    else
      values[key] = child:get(child.path, caller)
    end
  end
  return values
end

---@param path string
---@param caller? m2m.Caller
---@return any value nested tables for a branch
---@return string? message
---@return string? code
function Tree:get(path, caller)
  local node, message, code = locate(self, "tree:get", path, caller)
  if not node then return nil, message, code end
  if node.kind == "branch" then return read_branch(node, caller) end
  return node:get(path, caller)
end

---As `set`, but it asks no validator.
---@param node m2m.Leaf|m2m.Mount
---@param path string
---@param value any
---@param caller? m2m.Caller
---@return true?
---@return string? message
---@return string? code
function Tree:write(node, path, value, caller)
  local stored, changed, refusal = node:set(path, value, caller)
  if stored == nil then return nil, changed, refusal end
  if changed then self.watchers:notify(path, stored, caller, node) end
  return true
end

---@param path string
---@param value any
---@param caller? m2m.Caller
---@return true?
---@return string? message
---@return string? code
function Tree:set(path, value, caller)
  local node, message, code = locate(self, "tree:set", path, caller, "not_a_variable")
  if node and not self.is_guarded then
    -- As `write`, whose call would cost this path a tenth more.
    local stored, changed, refusal = node:set(path, value, caller)
    if stored == nil then return nil, changed, refusal end
    if changed then self.watchers:notify(path, stored, caller, node) end
    return true
  end
  local done
  if node and self:is_validated(path) then
    done, message, code = self:set_many({ { path = path, value = value } }, caller)
  elseif node then
    done, message, code = self:write(node, path, value, caller)
  end
  local observer = self.observers and self.observers[coroutine.running()]
  if observer then observer(node, message) end
  if done then return true end
  return nil, message, code
end

---Checks the rights, types and ranges of all the writes, and asks the validators, before it makes any.
---@param writes m2m.Write[]
---@param caller? m2m.Caller
---@return true?
---@return string? message
---@return string? code
---@return integer? position of the write that failed; for a validator, the first under its branch
function Tree:set_many(writes, caller)
  local checked = {}
  for position, write in ipairs(writes) do
    local node, message, code = locate(self, "tree:set", write.path, caller, "not_a_variable")
    local value
    if node then value, message, code = node:check(write.path, write.value, caller) end
    if value == nil then return nil, message, code, position end
    checked[position] = { node = node, path = write.path, value = value }
  end
  return require "m2m.tree.transaction"(self, checked, caller)
end

---@param path string
---@param fn fun(values: any, caller: m2m.Caller?): any, string?
---@return true
function Tree:validate(path, fn)
  local validator = require("m2m.tree.validator").new(self, path, fn)
  self.validators, self.is_guarded = self.validators or {}, true
  table.insert(self.validators, validator)
  return true
end

---@param path string
---@return boolean whether a validator covers it
function Tree:is_validated(path)
  if not self.validators then return false end
  for _, validator in ipairs(self.validators) do
    if paths.below(validator.path, path) then return true end
  end
  return false
end

---Tells whether a write has the rights, type and range that it needs. It asks no validator.
---@param path string
---@param value any
---@param caller? m2m.Caller
---@return true?
---@return string? message
---@return string? code
function Tree:check(path, value, caller)
  local node, message, code = locate(self, "tree:set", path, caller, "not_a_variable")
  if node then value, message, code = node:check(path, value, caller) end
  if not node or value == nil then return nil, message, code end
  return true
end

---As `set`, for a protocol whose values are text.
---@param path string
---@param text string
---@param caller? m2m.Caller
---@return true?
---@return string? message
---@return string? code
function Tree:set_text(path, text, caller)
  local node, message, code = locate(self, "tree:set", path, caller, "not_a_variable")
  local value
  if node then value, message, code = node:parse(path, text, caller) end
  if value == nil then return nil, message, code end
  return self:set(path, value, caller)
end

---@param path string
---@param args? table
---@param caller? m2m.Caller
---@return any result true if the command gave none
---@return string? message
---@return string? code
function Tree:call(path, args, caller)
  local node, message, code = locate(self, "tree:call", path, caller, "not_a_command")
  if args ~= nil then check.argument("tree:call", "args", args, check.table) end
  if not node then return nil, message, code end
  return node:call(path, args or {}, caller)
end

---@param path string a leaf, a branch, or where one will be
---@param fn m2m.WatchFunction
---@param options? table
---@return m2m.Watcher
function Tree:watch(path, fn, options)
  paths.check("tree:watch", path, true)
  check.argument("tree:watch", "fn", fn, check.func)
  if options ~= nil then return require("m2m.tree.watch.conditions").watch(self, path, fn, options) end
  return self.watchers:add(path, fn)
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
  self.nodes[node.path], node.parent = node, parent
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

---Defines a leaf whose values come from somewhere else, through `publish` and `withdraw`.
---@param where string
---@param path string
---@param options m2m.LeafOptions
---@return m2m.Leaf
function Tree:define_remote(where, path, options)
  local leaf = Leaf.new(paths.check(where, path), options, true)
  self:attach(where, leaf)
  return leaf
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

---Its script no longer controls the equipment, so it must neither fail safe nor set outputs again.
function Tree:retire()
  self.is_retired = true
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

---@param leaves? table<string, m2m.LeafOptions|m2m.Value>
---@param add_system? fun(tree: m2m.Tree)
---@param trusts_all? boolean
---@return m2m.Tree
function Tree.new(leaves, add_system, trusts_all)
  local root = { kind = "branch", path = "" }
  local self = setmetatable({
    nodes = { [""] = root }, watchers = Watchers.new(), write_locks = Lock.by_key(),
    add_system = add_system, trusts_all = trusts_all, owner = Owner.running(), is_guarded = false,
  }, Tree)
  local sorted = {}
  if leaves ~= nil then check.argument("m2m.tree", "leaves", leaves, check.table) end
  for path in pairs(leaves or {}) do sorted[#sorted + 1] = paths.check("m2m.tree", path) end
  table.sort(sorted)
  for _, path in ipairs(sorted) do self:attach("m2m.tree", Leaf.new(path, leaves[path])) end
  if self.nodes[SYSTEM] then self:reveal_system() end
  return self
end

check.methods(Tree, "tree", "watch define mount validate")

return Tree
