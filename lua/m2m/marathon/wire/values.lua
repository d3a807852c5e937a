-- Values as MarathonTP writes them.

local number = require("m2m.core").number
local types = require "m2m.tree.types"
local unhex = require("m2m.base.text").unhex

local parse_integer, terse = number.parse_integer, number.terse

local values = {}

---@type table<m2m.TypeName, string>
values.WIRE_NAMES = {
  bool = "Bo", u8 = "By", i16 = "Sh", u16 = "USh", i32 = "In", i64 = "Lo", f32 = "Si", f64 = "Do",
  string = "St",
}

---MarathonTP lacks these types, so each travels as the next wider one.
---@type table<m2m.TypeName, m2m.TypeName>
values.WIDENED = { i8 = "i16", u32 = "i64" }

local by_wire_name, prefixes = {}, {}
for name, wire_name in pairs(values.WIRE_NAMES) do
  by_wire_name[wire_name] = types.named[name]
  prefixes[types.named[name]] = ("0:%s:"):format(wire_name)
end
for name, wider in pairs(values.WIDENED) do prefixes[types.named[name]] = prefixes[types.named[wider]] end

local F32 = types.named.f32

---@param value m2m.Value
---@param value_type m2m.Type
---@return string? text
---@return string? problem
function values.format(value, value_type)
  if value_type.is_number and type(value) == "number" then
    local text = terse(value, value_type == F32 and 32 or 64)
    return text, not text and "MarathonTP has no NaN or infinity" or nil
  end
  if type(value) == "boolean" then return value and "True" or "False" end
  if type(value) ~= "string" then return nil, "it is not a single value" end
  if value:find "[{}:\0]" then return nil, "MarathonTP cannot carry a brace, a colon or a NUL" end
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
  local element = value_type.is_number and terse(value, value_type == F32 and 32 or 64, prefixes[value_type])
  if element then return element end
  local text, problem = values.format(value, value_type)
  return text and prefixes[value_type] .. text, problem
end

---One element of an answer to a read: a value with its type, or an error code.
---@class m2m.MarathonReading
---@field value? m2m.Value
---@field type? m2m.Type
---@field code? integer

---@param fields string[] of an answer
---@param position integer
---@return m2m.MarathonReading reading with code 2 if the element makes no sense
function values.read_element(fields, position)
  local code, value_type = parse_integer(fields[3 * position - 2]), by_wire_name[fields[3 * position - 1]]
  local value = code == 0 and value_type and value_type.parse(fields[3 * position])
  -- A NUL is how a serial line reports a byte with wrong parity.
  if type(value) == "string" and value:find "\0" then value = nil end
  if code == 0 and value_type and value ~= nil then return { value = value, type = value_type } end
  return { code = code ~= 0 and code or 2 }
end

---@param byte string
---@return string
local function percent(byte)
  return ("%%%02X"):format(byte:byte())
end

---Makes any string fit for the wire. Trailing spaces go too, since XTEA's padding would take them.
---@param value m2m.Value
---@return m2m.Value value unchanged unless it is a string
function values.escape(value)
  if type(value) ~= "string" then return value end
  local unsafe = utf8.len(value) and "[%%{}:\0]" or "[%%{}:\0\128-\255]"
  return (value:gsub(unsafe, percent):gsub(" $", percent))
end

---@param value m2m.Value
---@return m2m.Value value unchanged unless it is a string
function values.unescape(value)
  if type(value) ~= "string" then return value end
  return (value:gsub("%%(%x%x)", unhex))
end

local MEANINGS = { [1] = "not in the exchange list", [3] = "out of the range of indexes" }

---@param code integer
---@param writing? boolean
---@return string
function values.explain(code, writing)
  local refusal = writing and "refused: read-only, or a wrong type or value" or "cannot be read"
  return MEANINGS[code] or code == 2 and refusal or "error " .. code
end

return values
