-- The exchange list as a document: one row for each index that a device has.

local check = require "m2m.base.check"
local frame = require "m2m.marathon.wire.frame"
local paths = require "m2m.tree.path"
local rights = require "m2m.tree.rights"
local types = require "m2m.tree.types"
local values = require "m2m.marathon.wire.values"

local exchange_list = {
  COLUMNS = { "index", "name", "type", "access", "unit", "min", "max", "escape", "description" },
}

---@class m2m.ExchangeRow
---@field index integer
---@field name string
---@field type? m2m.TypeName
---@field writable? m2m.Writable
---@field unit? string
---@field min? number
---@field max? number
---@field escape? boolean
---@field doc? string

local ROW = {
  name = check.string, type = check.string, writable = rights.WRITABLE, unit = check.string,
  min = check.number, max = check.number, escape = check.boolean, doc = check.string,
}

---@generic T: {index: integer}
---@param rows T[]
---@return T[]
local function by_index(rows)
  table.sort(rows, function(a, b) return a.index < b.index end)
  return rows
end

---@param bound? number
---@return number? bound nil for an infinite one, which says nothing
local function finite(bound)
  return bound and bound - bound == 0 and bound or nil
end

---Replaces a type that MarathonTP lacks with the one that it travels as, and bounds that keep its range.
---@generic T: {type: m2m.TypeName?, min: number?, max: number?}
---@param row T
---@return T row
local function widen(row)
  local narrow = values.WIDENED[row.type] and types.named[row.type]
  if not narrow then return row end
  row.type = values.WIDENED[row.type]
  row.min, row.max = math.max(row.min or narrow.min, narrow.min), math.min(row.max or narrow.max, narrow.max)
  return row
end

---@param index integer
---@param entry m2m.ExchangeEntry
---@return table record with a member for each of the columns
local function record_of(index, entry)
  local node = entry.node
  local options = node.options or {}
  local record = widen {
    index = index, name = entry.name, type = node.type and node.type.name,
    access = node:access(), unit = options.unit, min = finite(options.min), max = finite(options.max),
    escape = entry.escape and "yes" or nil, description = options.doc,
  }
  record.type = values.WIRE_NAMES[record.type]
  return record
end

---Reserved indexes are the specification's to describe, unless the script has made them writable.
---@param server m2m.MarathonServer
---@return table[] records in order of index
function exchange_list.records(server)
  local records, first_own = {}, require("m2m.marathon.exchange.entries").FIRST_OWN
  for index, entry in pairs(server.device.exchange.entries) do
    if index >= first_own or entry.node:access() == "rw" then
      records[#records + 1] = record_of(index, entry)
    end
  end
  local named = {}
  for _, record in ipairs(by_index(records)) do
    -- One path can stand at two indexes, but a name must stand for one.
    if named[record.name] then
      record.name = ("%s_%d"):format(record.name:gsub("%[(%d+)%]$", "_%1"), record.index)
    end
    named[record.name] = true
  end
  return records
end

---@param where string
---@param source string|table<integer, string|table> the path of a CSV file, or names by index
---@return m2m.ExchangeRow[]? rows in order of index
---@return string? message
---@return string? code
function exchange_list.from(where, source)
  if type(source) == "string" then
    local path = require("m2m.loop.owner").locate(source)
    local rows, message, code = require("m2m.marathon.exchange.csv").read(path)
    for _, row in ipairs(rows or {}) do widen(row) end
    return rows and by_index(rows), message, code
  end
  local rows = {}
  for index, entry in pairs(source) do
    local place = ("%s: exchange[%s]"):format(where, index)
    local row = { index = check.argument(place, "index", index, frame.INDEX) }
    local given = check.options(place, type(entry) == "table" and entry or { name = entry }, ROW)
    for key, value in pairs(given) do row[key] = value end
    paths.check(place, check.argument(place, "name", row.name, check.string))
    rows[#rows + 1] = widen(row)
  end
  return by_index(rows)
end

return exchange_list
