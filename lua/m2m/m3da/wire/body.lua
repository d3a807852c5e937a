-- Brings the bodies of received Messages into one form: vectors are expanded, nested maps become
-- keys with dots, and a list of one is its value, unless both ends are ours.

local bysant = require "m2m.bysant"
local envelope = require "m2m.m3da.wire.envelope"
local flatten = require("m2m.uplink.records").flatten
local kind_of = require("m2m.core").bysant.kind
local paths = require "m2m.tree.path"
local shortcuts = require "m2m.m3da.wire.shortcuts"
local vectors = require "m2m.m3da.wire.vectors"

local body = {}

---@class m2m.Envelope
---@field kinds? table<integer, m2m.CommandKind> of its Messages

---What is left of an envelope's limits, and what has gone wrong with it.
---@class m2m.Budget: m2m.KeyBudget
---@field values integer
---@field keeps_lists? boolean
---@field keeps_vectors? boolean

---@param value any
---@param budget m2m.Budget
---@return any
local function simplify(value, budget)
  if type(value) ~= "table" or budget.problem then return value end
  local kind = kind_of(value)
  if kind == "object" and vectors.is_vector(value) and not budget.keeps_vectors then
    local column, left = vectors.expand(value, budget.values)
    if column then value, kind, budget.values = column, "list", left else budget.problem = left end
  elseif kind == "map" then
    for key, member in pairs(value) do value[key] = simplify(member, budget) end
  end
  if kind == "list" and #value == 1 and not budget.keeps_lists then return simplify(value[1], budget) end
  return value
end

---Reads an envelope's payload. Each message gets a canonical path, a flat `body`, and as `nested`
---the same with its maps left as they are.
---@param opened m2m.Envelope
---@param limits m2m.M3daLimits
---@param keeps_lists? boolean a list of one stays a list, as between two ends that use `batch`
---@return integer? status that refuses the envelope; nil if it is good
---@return string? problem
function body.read(opened, limits, keeps_lists)
  if envelope.is_signed(opened) then return 400, "it is signed, and no password is set" end
  if opened.header.smv ~= nil and not opened.shortcuts then return 451, "its shortcut map is unknown" end
  if #(opened.payload or "") > limits.max_size then
    return 400, ("too many bytes at byte %d of the payload"):format(limits.max_size)
  end
  local left, problem = envelope.read_payload(opened, limits)
  if not left then return 400, problem end
  local budget = {
    values = left, key_bytes = limits.max_size, keeps_lists = keeps_lists, keeps_vectors = opened.is_put_off,
  }
  for _, message in ipairs(opened.messages) do
    problem = shortcuts.expand_message(message, opened.shortcuts)
    if problem then return 451, problem end
    if #message.path > paths.MAX_SIZE then return 400, "a path is too long" end
    local nested = message.body
    for key, value in pairs(nested) do nested[key] = simplify(value, budget) end
    message.path, message.nested = paths.canonical(message.path), nested
    message.body = flatten(nested, nil, {}, budget)
    if kind_of(message.body) == "list" then bysant.map(message.body) end
    if budget.problem then break end
  end
  if type(opened.header.kinds) == "string" then
    opened.kinds = require("m2m.m3da.wire.kinds").unpack(opened.header.kinds, #opened.messages)
  end
  opened.value_count, opened.key_bytes = limits.max_values - budget.values, limits.max_size - budget.key_bytes
  if budget.problem then return 400, budget.problem end
end

return body
