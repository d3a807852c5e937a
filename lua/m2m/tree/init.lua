-- A device's variables and commands, by path. It knows no protocol: they all come through here,
-- each with its caller.

local Lock = require "m2m.loop.lock"
local Owner = require "m2m.loop.owner"
local Watchers = require "m2m.tree.watch"
local check = require "m2m.base.check"
local paths = require "m2m.tree.path"

---@class m2m.Tree
---@field write_locks table<string, m2m.Lock> by path, for protocols whose writes have an order
---@field watchers m2m.Watchers
---@field owner? m2m.Owner whose timers its own are, so that a reload pauses and ends them
---@field is_retired? boolean a newer script has taken over, or the agent is stopping
---@field is_guarded boolean it has `validators` or `observers`
---@field validators? m2m.Validator[]
---@field observers? table<thread, fun(node: m2m.Node?, problem: string?)> each hears of its thread's `set`s
---@field trusts_all? boolean its @sys needs no authenticated caller
local Tree = require "m2m.tree.structure"
Tree.__name, Tree.__index = "m2m.tree", Tree

Tree.EXPECTED = check.instance(Tree, "a tree from m2m.tree")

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

---Its script no longer controls the equipment, so it must neither fail safe nor set outputs again.
function Tree:retire()
  self.is_retired = true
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
  if leaves ~= nil then self:define_all(leaves) end
  return self
end

check.methods(Tree, "tree", "watch define mount validate")

return Tree
