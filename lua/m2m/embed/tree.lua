-- The one tree that a C host shares with its scripts.

local check = require "m2m.base.check"
local null = require("m2m.core").bysant.null
local paths = require "m2m.tree.path"
local script = require "m2m.embed.script"
local types = require "m2m.tree.types"

local host_tree = {}

---@type fun(leaves: table?, options: table?): m2m.Tree
local make
---@type m2m.Tree?
local shared

---The host's leaves, for as long as no script has the tree.
---@type {path: string, leaf: m2m.LeafOptions}[]?
local early = {}

---The first script makes the tree anew, so that its options count.
---@param tree m2m.Tree
local function move_to(tree)
  for _, defined in ipairs(early) do
    tree:define(defined.path, defined.leaf)
    tree:find(defined.path):store(shared:find(defined.path).value)
  end
  shared, early = tree, nil
end

---@param leaves? table<string, m2m.LeafOptions|m2m.Value>
---@param options? table
local function extend(leaves, options)
  if options ~= nil then check.misuse "m2m.tree: only the host's first script can give 'options'" end
  local sorted = {}
  for path in pairs(check.argument("m2m.tree", "leaves", leaves or {}, check.table)) do
    table.insert(sorted, paths.check("m2m.tree", path))
  end
  table.sort(sorted)
  for _, path in ipairs(sorted) do shared:define(path, leaves[path]) end
end

---Makes each script's first `m2m.tree` add to the shared tree, and give it.
---@param m2m table
function host_tree.share(m2m)
  make = m2m.tree
  function m2m.tree(leaves, options)
    if not script.wants_tree then return make(leaves, options) end
    if early then move_to(make(leaves, options)) else extend(leaves, options) end
    script.wants_tree = false
    return shared
  end
end

---@param succeeded boolean
---@param ... any
---@return any ...
local function conclude(succeeded, ...)
  if succeeded then return ... end
  return nil, ..., "misuse"
end

---The tree catches its handlers' errors, so what it raises is the host's misuse.
---@param method string
---@param ... any
---@return any ... the method's results
local function ask(method, ...)
  if not shared then
    require "m2m"
    shared = make()
  end
  return conclude(pcall(shared[method], shared, ...))
end

---@param path string
---@param type_name? m2m.TypeName what the value must fit
---@return m2m.Value? value
---@return string? message
---@return string? code
function host_tree.get(path, type_name)
  local value, message, code = ask("get", path)
  if value == nil then return nil, message, code end
  local actual = types.of(value)
  if not actual then return nil, ("'%s' is a branch, and has no single value"):format(path), "type" end
  if not type_name then return value end
  value, code = types.named[type_name].accept(value)
  if value ~= nil then return value end
  return nil, ("the value of %s cannot be read as %s"):format(path, type_name), code
end

---@param path string
---@param value? m2m.Value
---@return any ... as `tree:set`
function host_tree.set(path, value)
  return ask("set", path, value)
end

---@param path string
---@param positions integer how many arguments have no name
---@param args table with a hole for each of those that is M2M_NONE
---@return any ... as `tree:call`
function host_tree.call(path, positions, args)
  for position = 1, positions do
    if args[position] == nil then args[position] = null end
  end
  return ask("call", path, args)
end

---@param args table
---@return table? list of a name, or false for a position, and a value for each argument
---@return string? problem
local function flatten(args)
  local list, positions = {}, 0
  for position, value in ipairs(args) do
    list[2 * position - 1], list[2 * position], positions = false, value, position
  end
  for key, value in pairs(args) do
    if value ~= null and not types.of(value) then
      return nil, ("the argument '%s' must be a boolean, a number or a string"):format(key)
    end
    if math.type(key) ~= "integer" or key < 1 or key > positions then
      table.insert(list, tostring(key))
      table.insert(list, value)
    end
  end
  return list
end

---@param path string
---@param leaf m2m.LeafOptions its command takes a flat list
---@return any ... as `tree:define`
function host_tree.define(path, _, leaf)
  local command = leaf.command
  leaf.command = command and function(args, caller)
    local list, problem = flatten(args)
    if not list then return nil, problem end
    return command(list, caller)
  end
  local defined, message, code = ask("define", path, leaf)
  if defined and early then table.insert(early, { path = path, leaf = leaf }) end
  return defined, message, code
end

return host_tree
