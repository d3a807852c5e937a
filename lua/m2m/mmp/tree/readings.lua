-- What an exposed tree says of its leaves: the payloads of `value` and `leaf` messages.

local null = require("m2m.core").bysant.null
local samples = require "m2m.tree.watch.samples"
local types = require "m2m.tree.types"

-- STALE is our own message, which tells a watcher that a leaf has gone stale.
local readings = { STALE = "m2m.stale" }

---Two programs that mount each other would otherwise pass the same values round for ever.
---@param node? m2m.Node|m2m.BusMount
---@param reader m2m.MmpIdentity
---@return boolean? whether the node is a mount of the reader's own tree
function readings.is_echo(node, reader)
  local target = node and node.target
  return target and target.name == reader.name and target.host == reader.host
    and target.priority == reader.priority
end

---Goes on to the other leaves, whatever happens to one.
---@param node m2m.Node
---@param path string
---@param reader m2m.MmpIdentity
---@param visit fun(node: m2m.Leaf|m2m.Mount, path: string): string?, string?
---@return string? problem the first
---@return string? code
function readings.walk(node, path, reader, visit)
  if node.kind ~= "branch" then return visit(node, path) end
  local first_problem
  for _, child in ipairs(node) do
    if not readings.is_echo(child, reader) then
      local problem, code = readings.walk(child, child.path, reader, visit)
      local is_absent = code == "not_a_variable" or code == "no_value" or code == "stale"
      first_problem = first_problem or not is_absent and problem or nil
    end
  end
  return first_problem, first_problem and "failed"
end

---@param node m2m.Leaf|m2m.Mount
---@param path string
---@param value m2m.Value
---@return m2m.Type
local function type_of(node, path, value)
  local declared = node:type_at(path)
  return declared and declared.accept(value) ~= nil and declared or types.of(value)
end

---@param node? m2m.Leaf|m2m.Mount nil if a mount has told of something that is no path
---@param path string
---@param value any a mount may give nested tables
---@param compose fun(node: m2m.Leaf|m2m.Mount, path: string, value: m2m.Value): string[]
---@return string[][] messages one for each leaf in the value
local function messages_for(node, path, value, compose)
  if node and node.kind == "leaf" then return { value ~= nil and compose(node, path, value) or nil } end
  local messages = {}
  samples.each(path, value, function(...) messages[#messages + 1] = compose(node, ...) end)
  return messages
end

local function value_message(node, path, value)
  return { "value", path, type_of(node, path, value).format(value) }
end

local function leaf_message(node, path, value)
  local known = node:describe(path)
  local type_name = known.type or value ~= nil and type_of(node, path, value).name or ""
  local access = known.access or node:access()
  if access == "rw" and node.kind == "mount" and node.handler.writable == false then access = "r" end
  return { "leaf", path, type_name, access, known.unit or "" }
end

---@param node? m2m.Leaf|m2m.Mount
---@param path string
---@param value any
---@return string[][] messages
function readings.of_value(node, path, value)
  if value == null and samples.can_go_stale(node) then return { { readings.STALE, path } } end
  return messages_for(node, path, value, value_message)
end

---May wait.
---@alias m2m.MmpRead fun(node: m2m.Leaf|m2m.Mount, path: string, caller: m2m.Caller):
---  string[][], string?, string? the messages, and why there are none

---@type m2m.MmpRead
function readings.values(node, path, caller)
  local value, problem, code = node:get(path, caller)
  return messages_for(node, path, value, value_message), problem, code
end

---Only reading a mount tells what is under it.
---@type m2m.MmpRead
function readings.descriptions(node, path, caller)
  if node.kind == "leaf" then return { leaf_message(node, path) } end
  local value, problem, code = node:get(path, caller)
  return messages_for(node, path, value, leaf_message), problem, code
end

return readings
