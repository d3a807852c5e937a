-- What an exposed tree says of the leaves under a path: the payloads of `value` and `leaf` messages.

local paths = require "m2m.tree.path"
local types = require "m2m.tree.types"

local readings = {}

---@param node? m2m.Leaf|m2m.Mount
---@param path string
---@param value any a mount may give nested tables
---@param visit fun(path: string, value: m2m.Value, value_type: m2m.Type)
local function each_value(node, path, value, visit)
  if not node or node.kind == "mount" and not paths.is_valid(path) then return end -- it may give any key
  local natural = types.of(value)
  if natural then
    local declared = node:type_at(path)
    visit(path, value, declared and declared.accept(value) ~= nil and declared or natural)
  elseif type(value) == "table" and #path < paths.MAX_SIZE then
    for key, member in pairs(value) do each_value(node, paths.join(path, key), member, visit) end
  end
end

---@param node? m2m.Leaf|m2m.Mount
---@param path string
---@param value any
---@param messages string[][] gets a `value` for each leaf in it
---@return string[][] messages
function readings.of_value(node, path, value, messages)
  each_value(node, path, value, function(leaf_path, leaf_value, value_type)
    messages[#messages + 1] = { "value", leaf_path, value_type.format(leaf_value) }
  end)
  return messages
end

---Goes on to the other leaves, whatever happens to one.
---@param node m2m.Node
---@param path string
---@param read fun(node: m2m.Leaf|m2m.Mount, path: string): string?, string?
---@return string? problem the first
---@return string? code
local function walk(node, path, read)
  if node.kind ~= "branch" then return read(node, path) end
  local first_problem
  for _, child in ipairs(node) do
    local problem, code = walk(child, child.path, read)
    if code ~= "not_a_variable" and code ~= "no_value" and code ~= "stale" then
      first_problem = first_problem or problem
    end
  end
  return first_problem, first_problem and "failed"
end

---May wait.
---@param node m2m.Node
---@param path string
---@param caller m2m.Caller
---@return string[][] messages
---@return string? problem
---@return string? code
function readings.values(node, path, caller)
  local messages = {}
  return messages, walk(node, path, function(leaf, leaf_path)
    local value, problem, code = leaf:get(leaf_path, caller)
    readings.of_value(leaf, leaf_path, value, messages)
    local is_stored = value ~= nil and leaf.kind == "leaf" and not leaf.options.get
    if is_stored then messages[#messages].stored_in = leaf end
    return problem, code
  end)
end

---A watcher may have been told of a change since the message was made, and must not hear the old value last.
---@param message string[]|{stored_in: m2m.Leaf?}
---@return string[] message with the value that is stored now
function readings.latest(message)
  local leaf = message.stored_in
  return leaf and readings.of_value(leaf, leaf.path, leaf.value, {})[1] or message
end

---May wait: only reading a mount tells what is under it.
---@param node m2m.Node
---@param path string
---@param caller m2m.Caller
---@return string[][] messages
---@return string? problem
---@return string? code
function readings.descriptions(node, path, caller)
  local messages = {}
  local function describe(leaf, leaf_path, value_type)
    local known = leaf:describe(leaf_path)
    local type_name = known.type or value_type and value_type.name or ""
    messages[#messages + 1] = {
      "leaf", leaf_path, type_name, known.access or leaf:access(), known.unit or "",
    }
  end
  return messages, walk(node, path, function(leaf, leaf_path)
    if leaf.kind == "leaf" then return describe(leaf, leaf_path) end
    local value, problem, code = leaf:get(leaf_path, caller)
    each_value(leaf, leaf_path, value, function(below, _, value_type) describe(leaf, below, value_type) end)
    return problem, code
  end)
end

return readings
