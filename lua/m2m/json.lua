-- Values as JSON, with numbers exact and keys in order. JSON lacks some values, so:
-- NaN and the infinities are the strings "NaN", "Infinity" and "-Infinity", a string that is not
-- UTF-8 is {"hex": "..."}, and a Bysant object is {"class": ..., "fields": [...]}.

local bysant = require "m2m.bysant"
local native = require "m2m.base.need" "m2m.sys.json"
local number = require("m2m.core").number
local text = require "m2m.base.text"

local json = {}

---Called before each element or token, so that a long text can make way for other tasks.
---@alias m2m.JsonPause fun()

local convert

---@param key string|integer
---@param map table
---@return string name that no other key of the map has
local function key_name(key, map)
  local name = tostring(key)
  if not utf8.len(name) or name:find "\0" then name = text.printable(name) end
  while name ~= key and map[name] ~= nil do name = "[" .. name .. "]" end
  return name
end

---@param map table
---@param keys? (string|integer)[] in the order to write them
---@param pause? m2m.JsonPause
---@return userdata
local function convert_map(map, keys, pause)
  if not keys then
    keys = {}
    for key in pairs(map) do keys[#keys + 1] = key end
    table.sort(keys, function(a, b)
      if type(a) == type(b) then return a < b end
      return type(a) == "number"
    end)
  end
  local object = native.object()
  for _, key in ipairs(keys) do
    local member, node <close> = convert(map[key], pause)
    object:add(node or member, key_name(key, map))
  end
  return object
end

---@param list any[]
---@param pause? m2m.JsonPause
---@return userdata
local function convert_list(list, pause)
  local array = native.array()
  for _, element in ipairs(list) do
    local member, node <close> = convert(element, pause)
    array:add(node or member)
  end
  return array
end

---@param value any
---@param pause? m2m.JsonPause
---@return any scalar
---@return userdata? node in place of a scalar; the caller closes it
function convert(value, pause)
  if pause then pause() end
  local kind = bysant.type(value)
  if kind == "null" then return nil end
  if kind == "list" then return nil, convert_list(value, pause) end
  if kind == "map" then return nil, convert_map(value, nil, pause) end
  if kind == "object" then return nil, convert_map(value, { "class", "fields" }, pause) end
  if kind == "string" and not utf8.len(value) then return nil, convert_map { hex = text.hex(value) } end
  if kind ~= "float" then return value end
  local digits = number.literal(value)
  if digits then return nil, native.float(value, digits) end
  return value ~= value and "NaN" or value > 0 and "Infinity" or "-Infinity"
end

---@param record table
---@param keys? string[] the members to write, in order; all of them, sorted, if not given
---@param pause? m2m.JsonPause
---@return string line with no line end
function json.encode(record, keys, pause)
  local object <close> = convert_map(record, keys, pause)
  return object:text()
end

---@param value any
---@param pause? m2m.JsonPause
---@return string line with no line end
function json.text(value, pause)
  return json.encode({ v = value }, { "v" }, pause):sub(#'{"v":' + 1, -2)
end

local MAX_DEPTH = 32
local LIST, MAP = getmetatable(bysant.list()), getmetatable(bysant.map())

---Nothing is rounded or replaced: what cannot be read exactly is refused. Null is `m2m.null`.
---@param source string
---@param pause? m2m.JsonPause
---@return any value nil on failure
---@return string? message with the cause and its offset
function json.decode(source, pause)
  local value
  local screened, cause, offset = require "m2m.base.json_tokens"(source, pause)
  if screened then value, cause, offset = native.parse(screened, MAX_DEPTH, bysant.null, LIST, MAP) end
  if value ~= nil then return value end
  return nil, ("bad JSON: %s at offset %d"):format(cause, offset)
end

return json
