-- JSON as the routes, topics and commands have it. Beyond what `m2m.json` does, it writes a record's
-- keys in a given order, holds a peer's text to tighter limits, and can make way for other tasks.

local check = require "m2m.base.check"
local codec = require("m2m.core").bysant
local native = require "m2m.sys.json"
local text = require "m2m.base.text"

local json = {}

---Called at the start, and after each KiB of text. It may yield.
---@alias m2m.JsonPause fun()

local MAX_DEPTH, MAX_TOKENS = 32, 200000
local LIST, MAP = codec.shape "list", codec.shape "map"

---@type table<table, "list"|"map"|string[]>
local SHAPES = { [codec.shape "object"] = { "class", "fields" } }
for context in ("global uis number int32 float double listmap"):gmatch "%S+" do
  SHAPES[codec.shape("list", context)], SHAPES[codec.shape("map", context)] = "list", "map"
end

---@param problem string
local function refuse(problem)
  check.misuse("json.encode: %s", problem)
end

---@param respells_nul boolean whether a key with a NUL is treated as one that is not UTF-8
---@return fun(value: any): string encode
---@return fun(value: any, keys?: string[], pause?: m2m.JsonPause): string write
function json.encoder(respells_nul)
  local function key_name(key, map)
    local name = tostring(key)
    if not utf8.len(name) or respells_nul and name:find "\0" then name = text.printable(name) end
    while name ~= key and rawget(map, name) ~= nil do name = "[" .. name .. "]" end
    return name
  end
  return native.encoder(codec.null, SHAPES, key_name, refuse)
end

---@param max_depth? integer
---@param max_tokens? integer
---@param refuses_nul? boolean in a key
---@return fun(source: string, pause?: m2m.JsonPause): any, string?, string? decode
function json.decoder(max_depth, max_tokens, refuses_nul)
  return native.decoder(codec.null, LIST, MAP, max_depth, max_tokens, refuses_nul)
end

local _, write = json.encoder(true)
local decode = json.decoder(MAX_DEPTH, MAX_TOKENS, true)

---Writes a table as a map, even if it is empty or a list.
---@param record table
---@param keys? string[] the members to write, in order; all of them, sorted, if not given
---@param pause? m2m.JsonPause
---@return string line with no line end
function json.encode(record, keys, pause)
  if pause then pause() end
  if keys or codec.kind(record) == "map" then return write(record, keys, pause) end
  local map = setmetatable({}, MAP)
  for key, value in pairs(record) do map[key] = value end
  return write(map, nil, pause)
end

---@param value any
---@param pause? m2m.JsonPause
---@return string line with no line end
function json.text(value, pause)
  if pause then pause() end
  return write(value, nil, pause)
end

---Nothing is rounded or replaced: what cannot be read exactly is refused. Null is `m2m.null`.
---@param source string
---@param pause? m2m.JsonPause
---@return any value nil on failure
---@return string? message with the cause and its offset
function json.decode(source, pause)
  if pause then pause() end
  local value, message = decode(source, pause)
  if value == nil then return nil, message end
  return value
end

return json
