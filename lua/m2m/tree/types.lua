-- The types of leaves: which values each takes, and how they are written as text.

local codec = require("m2m.core").bysant
local number = require("m2m.core").number

local math_type = math.type

local types = {}

---@alias m2m.TypeName "bool"|"i8"|"u8"|"i16"|"u16"|"i32"|"u32"|"i64"|"f32"|"f64"|"string"
---@alias m2m.Value boolean|number|string

---Both ways in fail with nil and "type" or "range".
---@class m2m.Type
---@field name m2m.TypeName
---@field is_number? boolean
---@field min? integer of an integer type
---@field max? integer
---@field accept fun(value: any): m2m.Value?, string? gives the value as it is stored
---@field parse fun(text: string): m2m.Value?, string?
---@field format fun(value: m2m.Value): string

---@param name m2m.TypeName
---@param min integer
---@param max integer
---@return m2m.Type
local function integer_type(name, min, max)
  local function accept(value)
    if not math_type(value) or value % 1 ~= 0 then return nil, "type" end
    if value < min or value > max then return nil, "range" end
    return math.tointeger(value)
  end
  local function parse(text)
    local value, code = number.parse_integer(text)
    if not value then return nil, code end
    return accept(value)
  end
  return {
    name = name, is_number = true, min = min, max = max, accept = accept, parse = parse,
    format = number.literal,
  }
end

---@param value number
---@param bits 32|64
---@return string
local function format_float(value, bits)
  return number.literal(value, bits) or value ~= value and "nan" or value > 0 and "inf" or "-inf"
end

-- Halfway from the largest 32-bit float to the next power of two, where rounding overflows.
local F32_OVERFLOW = 0x1.ffffffp127

---The value keeps its 64 bits, so a script that is written 84.83 reads 84.83, not 84.830001831.
---@type m2m.Type
local f32 = { name = "f32", is_number = true }

function f32.accept(value)
  if not math_type(value) then return nil, "type" end
  if (value >= F32_OVERFLOW or value <= -F32_OVERFLOW) and value - value == 0 then
    return nil, "range"
  end
  return value * 1.0
end

function f32.parse(text)
  local narrow, code = number.parse_float(text, 32)
  if not narrow then return nil, code end
  -- Rounding twice lands on the wrong neighbour for a rare few.
  local wide = number.parse_float(text, 64)
  return number.literal(wide, 32) == number.literal(narrow, 32) and wide or narrow
end

function f32.format(value)
  return format_float(value, 32)
end

---@type m2m.Type
local f64 = { name = "f64", is_number = true, parse = number.parse_float }

function f64.accept(value)
  if not math_type(value) then return nil, "type" end
  return value * 1.0
end

function f64.format(value)
  return format_float(value, 64)
end

---@param lua_type type
---@return fun(value: any): m2m.Value?, string?
local function only(lua_type)
  return function(value)
    if type(value) ~= lua_type then return nil, "type" end
    return value
  end
end

---@param text string
---@return boolean?
---@return string? code
local function parse_boolean(text)
  if text:find "^ *[Tt][Rr][Uu][Ee] *$" then return true end
  if text:find "^ *[Ff][Aa][Ll][Ss][Ee] *$" then return false end
  return nil, "type"
end

---@type table<m2m.TypeName, m2m.Type>
types.named = {
  bool = { name = "bool", accept = only "boolean", parse = parse_boolean, format = tostring },
  i8 = integer_type("i8", -0x80, 0x7f),
  u8 = integer_type("u8", 0, 0xff),
  i16 = integer_type("i16", -0x8000, 0x7fff),
  u16 = integer_type("u16", 0, 0xffff),
  i32 = integer_type("i32", -0x80000000, 0x7fffffff),
  u32 = integer_type("u32", 0, 0xffffffff),
  i64 = integer_type("i64", math.mininteger, math.maxinteger),
  f32 = f32,
  f64 = f64,
  string = { name = "string", accept = only "string", parse = only "string", format = tostring },
}

local NATURAL = {
  boolean = types.named.bool, integer = types.named.i64, float = f64, string = types.named.string,
}

---@param value any
---@return m2m.Type? type the widest that the value belongs to
function types.of(value)
  return NATURAL[math_type(value) or type(value)]
end

---@param value any
---@return string words for a message, which a peer that knows no Lua may read
function types.show(value)
  if type(value) == "number" then return types.of(value).format(value) end
  if value == nil then return "nil" end
  if value == codec.null then return "null" end
  if type(value) ~= "table" then return "a " .. type(value) end
  local kind = codec.kind(value)
  return (kind == "list" or kind == "map") and "a " .. kind or "an object"
end

---@param path string
---@param value any
---@param value_type? m2m.Type
---@return string message that refuses the value
function types.refusal(path, value, value_type)
  if not value_type then return ("%s cannot hold %s"):format(path, types.show(value)) end
  return ("%s is of type %s, and cannot hold %s"):format(path, value_type.name, types.show(value))
end

---For text whose type nobody declared. It becomes a number or a boolean only if that is written
---in just the same way, so nothing is lost: "5" is 5, and "007" and "1.10" stay as they are.
---@param text string
---@return m2m.Value
function types.guess(text)
  if text == "true" or text == "false" then return text == "true" end
  local integer = number.parse_integer(text)
  if integer and number.literal(integer) == text then return integer end
  local float = number.parse_float(text)
  return float and number.literal(float) == text and float or text
end

return types
