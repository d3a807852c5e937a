-- Values as MarathonTP writes them.

local terse = require("m2m.core").number.terse
local types = require "m2m.tree.types"

local values = {}

---@type table<m2m.TypeName, string>
values.WIRE_NAMES = {
  bool = "Bo", u8 = "By", i16 = "Sh", u16 = "USh", i32 = "In", i64 = "Lo", f32 = "Si", f64 = "Do",
  string = "St",
}

local by_wire_name, prefixes = {}, {}
for name, wire_name in pairs(values.WIRE_NAMES) do
  by_wire_name[wire_name] = types.named[name]
  prefixes[types.named[name]] = ("0:%s:"):format(wire_name)
end

local F32 = types.named.f32

---@param value m2m.Value
---@param value_type m2m.Type
---@return string? text
---@return string? problem
function values.format(value, value_type)
  if value_type.is_number then
    local text = terse(value, value_type == F32 and 32 or 64)
    return text, not text and "MarathonTP has no NaN or infinity" or nil
  end
  if type(value) == "boolean" then return value and "True" or "False" end
  if value:find "[{}:]" then return nil, "MarathonTP cannot carry a brace or a colon" end
  if not utf8.len(value) then return nil, "MarathonTP carries only UTF-8" end
  return value
end

---@param value any
---@param value_type? m2m.Type the value's own, if not given
---@return string? element of an answer, as in "0:Si:84.83"
---@return string? problem
function values.element(value, value_type)
  value_type = value_type or types.of(value)
  if not value_type then return nil, "it is not a single value" end
  local text, problem = values.format(value, value_type)
  return text and prefixes[value_type] .. text, problem
end

---@param wire_name string
---@param text string
---@return m2m.Value? value nil unless the text is of that type
function values.parse(wire_name, text)
  local value_type = by_wire_name[wire_name]
  if value_type then return (value_type.parse(text)) end
end

local MEANINGS = { "not in the exchange list", nil, "out of the range of indexes" }

---@param index integer
---@param code integer
---@param writing boolean
---@return string
function values.explain(index, code, writing)
  local refusal = writing and "refused: read-only, or a wrong type or value" or "cannot be read"
  return ("index %d: %s"):format(index, MEANINGS[code] or code == 2 and refusal or "error " .. code)
end

return values
