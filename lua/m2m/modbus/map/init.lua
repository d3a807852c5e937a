-- Modbus maps: which value is at which address, from a table by name or from a CSV file.

local Claims = require "m2m.tree.claims"
local Owner = require "m2m.loop.owner"
local check = require "m2m.base.check"
local entry = require "m2m.modbus.map.entry"
local log = require "m2m.base.log"
local paths = require "m2m.tree.path"
local rights = require "m2m.tree.rights"

local map = {}

---@class m2m.ModbusMapOptions
---@field map string|table
---@field order? m2m.ModbusOrder for entries that have none
---@field numbering? m2m.ModbusNumbering
---@field strict? boolean a row that cannot be used fails the load

---@class m2m.SkippedRow
---@field line integer
---@field message string that starts with the file and the line

---Says why an entry that is right in itself is of no use to the caller. It may rename the entry.
---@alias m2m.ModbusEntryCheck fun(entry: m2m.ModbusEntry): string?

local ORDER = check.one_of("abcd", "cdab", "badc", "dcba")
local FINITE = check.expect("a finite number", function(v) return type(v) == "number" and v - v == 0 end)

map.OPTIONS = {
  map = check.expect("the path of a CSV file, or a table by name", function(source)
    return type(source) == "table" or check.text.test(source)
  end),
  order = ORDER, numbering = check.one_of("wire", "one", "modicon"), strict = check.boolean,
}

local FIELDS = {
  type = check.one_of("bool", "u16", "i16", "u32", "i32", "u64", "i64", "f32", "f64", "string"),
  order = ORDER, bit = check.integer(0, 63), length = check.integer(1, entry.MAX_LENGTH),
  scale = check.expect("a finite number other than 0", function(v) return FINITE.test(v) and v ~= 0 end),
  offset = FINITE, unit = check.string, doc = check.string, writable = rights.WRITABLE,
  min = check.number, max = check.number, period = check.period,
}
-- The range depends on the numbering.
local ADDRESS = check.expect("an integer", function(v) return type(v) == "number" and math.tointeger(v) end)
for _, area in ipairs(entry.AREAS) do FIELDS[area] = ADDRESS end

---@param place string
---@param fields table whose key for an area becomes `area` and `address`
---@param numbering m2m.ModbusNumbering
local function locate(place, fields, numbering)
  local given = {}
  for _, area in ipairs(entry.AREAS) do given[#given + 1] = fields[area] and area end
  if #given ~= 1 then
    check.misuse("%s: it needs exactly one of 'holding', 'input', 'coil' and 'discrete'", place)
  end
  local number = math.tointeger(fields[given[1]]) --[[@as integer]]
  fields[given[1]] = nil
  fields.area, fields.address = entry.locate(given[1], number, numbering)
  if not fields.area then check.misuse("%s: %s = %d %s", place, given[1], number, fields.address) end
end

---@param place string
---@param given any
---@param options m2m.ModbusMapOptions
---@return m2m.ModbusEntry
local function from_fields(place, given, options)
  if type(given) ~= "table" then
    check.misuse("%s must be a table such as { holding = 0 }, got %s", place, type(given))
  end
  local fields = check.merge(check.options(place, given, FIELDS))
  locate(place, fields, options.numbering or "wire")
  fields.bit = fields.bit and math.tointeger(fields.bit)
  fields.length = fields.length and math.tointeger(fields.length)
  local problem = entry.complete(fields, options.order)
  if problem then check.misuse("%s: %s", place, problem) end
  return fields
end

---@param a m2m.ModbusEntry
---@param b m2m.ModbusEntry
---@return boolean
local function comes_before(a, b)
  if a.area ~= b.area then return a.area < b.area end
  if a.address ~= b.address then return a.address < b.address end
  if a.bit ~= b.bit then return (a.bit or -1) < (b.bit or -1) end
  return a.name < b.name
end

---@param where string
---@param source table
---@param options m2m.ModbusMapOptions
---@return m2m.ModbusEntry[]
local function from_table(where, source, options)
  if next(source) == nil then check.misuse("%s: the map is empty", where) end
  for name in pairs(source) do
    if type(name) ~= "string" then
      check.misuse("%s: the keys of a map are names, as in { level = { input = 0 } }", where)
    end
  end
  local entries, claims = {}, Claims.new()
  for i, name in ipairs(check.sorted_keys(source)) do
    local other = claims:claim(paths.check(where, name), name)
    if other then check.misuse("%s: the map has both '%s' and '%s' below it", where, other, name) end
    entries[i] = from_fields(("%s: map['%s']"):format(where, name), source[name], options)
    entries[i].name = name
  end
  table.sort(entries, comes_before)
  return entries
end

---@param where string the public function that was called
---@param source string|table the path of a CSV file, or entries by name
---@param options? m2m.ModbusMapOptions checked by the caller; other keys are ignored
---@param find_problem? m2m.ModbusEntryCheck
---@return m2m.ModbusEntry[]? entries in the file's order, or by area and address
---@return m2m.SkippedRow[]|string skipped or the message of a failure
---@return string? code "not_found", "malformed" or "ambiguous"
function map.load(where, source, options, find_problem)
  check.argument(where, "map", source, map.OPTIONS.map)
  options, find_problem = options or { map = source }, find_problem or function() end
  if type(source) == "string" then
    return require("m2m.modbus.map.csv").read(Owner.locate(source), options, find_problem)
  end
  local entries = from_table(where, source, options)
  for _, candidate in ipairs(entries) do
    local problem = find_problem(candidate)
    if problem then check.misuse("%s: map['%s']: %s", where, candidate.name, problem) end
  end
  return entries, {}
end

---As `load`, for a script: each row that is left out gets a warning.
---@param where string
---@param options m2m.ModbusMapOptions
---@param find_problem m2m.ModbusEntryCheck
---@return m2m.ModbusEntry[]? entries
---@return string? message
---@return string? code
function map.load_or_warn(where, options, find_problem)
  local entries, skipped, code = map.load(where, options.map, options, find_problem)
  if not entries then return nil, skipped --[[@as string]], code end
  for _, row in ipairs(skipped --[[@as table]]) do
    log.warn("modbus: %s; the row is left out", row.message)
  end
  return entries
end

---@param entries m2m.ModbusEntry[]
---@param text string a path, or the manual's words in any case
---@return m2m.ModbusEntry? entry
---@return string? message
function map.find(entries, text)
  local by_name = {}
  for _, candidate in ipairs(entries) do by_name[candidate.name] = candidate end
  if by_name[text] then return by_name[text] end
  local to_words = require("m2m.modbus.map.names").to_words
  local words, found = to_words(text), {}
  for _, candidate in ipairs(entries) do
    local is_named = words ~= "" and to_words(candidate.name) == words
    local label = candidate.label
    if is_named or label == text or label and words ~= "" and to_words(label) == words then
      found[#found + 1] = candidate
    end
  end
  if #found == 1 then return found[1] end
  if found[2] then
    return nil, ("'%s' may be '%s' or '%s'; give one of those"):format(text, found[1].name, found[2].name)
  end
  return nil, ("the map has no '%s'%s"):format(text, check.suggestion(words, by_name))
end

return map
