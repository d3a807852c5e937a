-- m2m decode bysant: one part for each token, indented by its depth.

local codec = require("m2m.core").bysant
local text = require "m2m.base.text"
local types = require "m2m.tree.types"

---@class m2m.BysantWalk
---@field bytes string
---@field position integer
---@field base integer the offset of the bytes in the capture
---@field classes table<integer, {name: string?, names: string[], contexts: string[]}>
---@field emit m2m.PartSink
local Walk = {}
Walk.__index = Walk

local CONTEXTS = { [0] = "global", "uis", "number", "int32", "float", "double", "listmap" }
local VECTOR = { "number", "number", "listmap" }
local M3DA = {
  [0] = {
    name = "Envelope", names = { "header", "payload", "footer" }, contexts = { "listmap", "uis", "listmap" },
  },
  { name = "Message", names = { "path", "ticket", "body" }, contexts = { "uis", "uis", "listmap" } },
  { name = "Response", names = { "ticket", "status", "data" }, contexts = { "uis", "number", "uis" } },
  { name = "DeltasVector", names = { "factor", "start", "deltas" }, contexts = VECTOR },
  { name = "QuasiPeriodicVector", names = { "period", "start", "shifts" }, contexts = VECTOR },
}
local MAX_DEPTH, SHOWN = 64, 60

---@param value any
---@return string
local function show(value)
  if type(value) ~= "string" then return types.of(value) and types.of(value).format(value) or "null" end
  if #value <= SHOWN and text.printable(value) == value then return '"' .. value .. '"' end
  local start = value:sub(1, SHOWN // 2)
  return ("%d bytes: %s%s"):format(#value, text.hex(start), start == value and "" or "...")
end

---Stops the walk if a step failed.
---@param result any
---@param ... any
---@return any ...
local function expect(result, ...)
  if result == nil then error({ problem = ... }, 0) end
  return result, ...
end

---@param start integer
---@param depth integer
---@param meaning string
function Walk:say(start, depth, meaning)
  local bytes = self.bytes:sub(start, self.position - 1)
  self.emit { offset = self.base + start - 1, bytes = bytes, meaning = ("  "):rep(depth) .. meaning }
end

---@param context string
---@return any
function Walk:scalar(context)
  local value
  value, self.position = expect(codec.decode(self.bytes, self.position, context))
  return value
end

---@param is_named boolean
---@return string meaning
function Walk:definition(is_named)
  local id, class = self:scalar "uis", { names = {}, contexts = {} }
  class.name = is_named and tostring(self:scalar "uis") or nil
  local count = math.tointeger(self:scalar "uis")
  for i = 1, expect(count, "a class needs a count at byte " .. self.position - 2) do
    class.names[i] = is_named and tostring(self:scalar "uis") or nil
    class.contexts[i] =
      expect(CONTEXTS[self.bytes:byte(self.position)], "no context at byte " .. self.position - 1)
    self.position = self.position + 1
  end
  self.classes[id] = class
  return ("definition of class %s: %s"):format(id, table.concat(class.contexts, ", "))
end

---@param kind "list"|"map"
---@param count integer
---@param context string
---@param depth integer
function Walk:entries(kind, count, context, depth)
  for i = 1, count < 0 and math.maxinteger or count do
    local start = self.position
    local _, next_kind = expect(codec.token(self.bytes, start, kind == "map" and "uis" or context))
    if count < 0 and next_kind == "null" then
      self:scalar(kind == "map" and "uis" or context)
      return self:say(start, depth, "end")
    end
    self:value(context, depth, kind == "map" and show(self:scalar "uis") or tostring(i), start)
  end
end

---@param context string
---@param depth integer
---@param label? string
---@param start? integer of its key
function Walk:value(context, depth, label, start)
  local position, prefix = self.position, label and label .. ": " or ""
  local after, kind, count, inner = expect(codec.token(self.bytes, position, context))
  start = start or position
  if kind == "null" or kind == "scalar" then
    return self:say(start, depth, prefix .. show(self:scalar(context)))
  end
  expect(depth < MAX_DEPTH or nil, "nesting is too deep at byte " .. position - 1)
  self.position = after
  if kind == "class" then
    self:say(start, depth, self:definition(count == 1))
    return self:value(context, depth, label)
  elseif kind ~= "object" then
    self:say(start, depth, ("%s%s%s%s"):format(prefix, kind, count < 0 and "" or " of " .. count,
      inner == "global" and "" or ", " .. inner))
    return self:entries(kind, count, inner, depth + 1)
  end
  local class =
    expect(self.classes[count] or M3DA[count], "object of an undefined class at byte " .. position - 1)
  self:say(start, depth, prefix .. (class.name or "object of class " .. count))
  for i, field in ipairs(class.contexts) do self:value(field, depth + 1, class.names[i] or tostring(i)) end
end

---@param input string
---@param args {context: string?, base: integer?, depth: integer?}
---@param emit m2m.PartSink
return function(input, args, emit)
  local walk = setmetatable({
    bytes = input, position = 1, base = args.base or 0, classes = {}, emit = emit,
  }, Walk)
  local finished, failure = pcall(function()
    while walk.position <= #input do walk:value(args.context or "global", args.depth or 0) end
  end)
  if finished then return end
  if type(failure) ~= "table" then error(failure, 0) end
  local meaning = text.rebase(failure.problem, walk.base)
  emit { offset = walk.base + walk.position - 1, bytes = input:sub(walk.position), meaning = meaning,
    is_error = true }
end
