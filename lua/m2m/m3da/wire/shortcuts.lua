-- Shortcut maps: numbers that stand for paths, for keys, and for the names in headers and footers.

local bysant = require "m2m.bysant"
local check = require "m2m.base.check"
local envelope = require "m2m.m3da.wire.envelope"

local shortcuts = { NAMESPACES = { "envelope", "paths", "keys" } }

---@class m2m.ShortcutMap
---@field version integer
---@field envelope table<integer, string>
---@field paths table<integer, string>
---@field keys table<integer, string>
---@field numbers table<string, table<string, integer>> the other way, for each namespace

local NUMBER = check.integer(0, 0xffffffff)
local MAP = { version = NUMBER, envelope = check.table, paths = check.table, keys = check.table }

shortcuts.EXPECTED = check.expect("a shortcut map, or the path of its file", function(source)
  return type(source) == "string" or type(source) == "table"
end)

---@param where string
---@param source string|table the path of a file, or `version` and names by number in each namespace
---@return m2m.ShortcutMap?
---@return string? message
---@return string? code
function shortcuts.load(where, source)
  if type(source) == "string" then
    local path = require("m2m.loop.owner").locate(source)
    local read, message, code = require("m2m.m3da.wire.shortcuts_file").read(path)
    if not read then return nil, message, code end
    source = read
  end
  where = where .. ": shortcuts"
  check.options(where, source, MAP)
  local map = {
    version = math.tointeger(check.argument(where, "version", source.version, NUMBER)), numbers = {},
  }
  for _, namespace in ipairs(shortcuts.NAMESPACES) do
    map[namespace], map.numbers[namespace] = {}, {}
    for number, name in pairs(source[namespace] or {}) do
      check.argument(where, namespace, number, NUMBER)
      map[namespace][number] = check.argument(where, namespace, name, check.text)
      map.numbers[namespace][name] = number
    end
  end
  map.numbers.envelope.smv = nil -- it says which map to read the others by
  return map
end

---@param where string
---@param sources? string|table one map, or a list of them
---@return table<integer, m2m.ShortcutMap>? maps by version
---@return string? message
---@return string? code
function shortcuts.load_all(where, sources)
  local maps, is_list = {}, type(sources) == "table" and type((next(sources))) ~= "string"
  for _, source in ipairs(is_list and sources or { sources }) do
    local map, message, code = shortcuts.load(where, source)
    if not map then return nil, message, code end
    if maps[map.version] then return nil, "two shortcut maps have version " .. map.version, "malformed" end
    maps[map.version] = map
  end
  return maps
end

---@param map table
---@param names table<integer, string>
---@return table? expanded nil if it has a number that the names lack
local function expand_keys(map, names)
  local expanded = bysant.map()
  for key, value in pairs(map) do
    key = math.type(key) and names[key] or key
    if type(key) ~= "string" then return nil end
    expanded[key] = value
  end
  return expanded
end

---Replaces the shortcuts in a header and a footer, and notes the envelope's map as `shortcuts`.
---@param opened m2m.Envelope
---@param maps table<integer, m2m.ShortcutMap>
---@return string? problem that calls for status 451
function shortcuts.expand_envelope(opened, maps)
  if opened.header.smv == nil then return nil end
  local map = maps[opened.header.smv]
  local header = map and expand_keys(opened.header, map.envelope)
  local footer = map and expand_keys(opened.footer, map.envelope)
  if not (header and footer) then return "its shortcut map is unknown" end
  opened.header, opened.footer, opened.shortcuts = header, footer, map
end

---@param message m2m.Message
---@param map? m2m.ShortcutMap
---@return string? problem that calls for status 451
function shortcuts.expand_message(message, map)
  local path = type(message.path) == "string" and message.path or map and map.paths[message.path]
  local body = message.body
  if map and bysant.type(body) == "map" then body = expand_keys(body, map.keys) end
  if not (path and body) then return "it has a shortcut that is unknown" end
  message.path, message.body = path, body
end

---With a map in use an integer key is a shortcut, so a position goes as a string.
---@param map table
---@param numbers table<string, integer>
---@return table
function shortcuts.shorten_keys(map, numbers)
  local shortened = bysant.map()
  for key, value in pairs(map) do
    key = math.type(key) and ("[%d]"):format(key) or key
    shortened[numbers[key] or key] = value
  end
  return shortened
end

---@param outgoing m2m.Outgoing
---@return table header as it goes on the wire
function shortcuts.header_of(outgoing)
  local map = outgoing.header_map
  return map and shortcuts.shorten_keys(outgoing.header, map.numbers.envelope) or outgoing.header
end

---@param outgoing m2m.Outgoing
---@return string bytes
function shortcuts.wrap(outgoing)
  return envelope.wrap(shortcuts.header_of(outgoing), outgoing.payload, outgoing.footer)
end

return shortcuts
