-- Reads an exchange list back from CSV, after people have had it in a spreadsheet.

local Claims = require "m2m.tree.claims"
local csv = require "m2m.base.csv"
local numbers = require "m2m.base.spreadsheet_numbers"
local paths = require "m2m.tree.path"
local spreadsheet = require "m2m.base.spreadsheet"
local types = require "m2m.tree.types"
local values = require "m2m.marathon.wire.values"

local exchange_csv = {}

local fold, one_of, vocabulary = spreadsheet.fold, spreadsheet.one_of, spreadsheet.vocabulary

local HEADINGS = vocabulary {
  index = "index", name = "name path", type = "type", access = "access", unit = "unit units",
  min = "min minimum", max = "max maximum", escape = "escape", doc = "description doc",
}
local TYPES = vocabulary {
  bool = "boolean", u8 = "byte", i16 = "short", u16 = "ushort", i32 = "integer", i64 = "long",
  f32 = "single", f64 = "double", i8 = "i8", u32 = "u32",
}
for name, wire_name in pairs(values.WIRE_NAMES) do TYPES[name], TYPES[wire_name:lower()] = name, name end

---Each gives a cell's value, or nil and what is wrong with it.
---@type table<string, fun(text: string, mark: string?): any, string?>
local CELLS = {
  type = one_of(TYPES, "one of Bo, By, Sh, USh, In, Lo, Si, Do and St"),
  access = one_of(spreadsheet.WRITABLE, "r or rw"), escape = one_of(spreadsheet.YES, "yes or no"),
  min = numbers.parse, max = numbers.parse, unit = tostring, doc = tostring,
}

function CELLS.index(text, mark)
  -- A device's own indexes run from 100 to 65535, so 1.000 can only be 1000, and 100.000 only 100.
  local plain = text:gsub("^(%d%d?)[.,](%d%d%d)$", "%1%2"):gsub("^(%d%d%d)[.,]000$", "%1")
  local value, problem = numbers.parse(plain, mark)
  if math.type(value) == "integer" and value >= 0 and value <= 65535 then return value end
  return nil, problem or "is not a whole number from 0 to 65535"
end

function CELLS.name(text)
  if paths.is_valid(text) then return text end
  return nil, "is not a path: use letters, digits, _ and -, with dots between levels"
end

---@param row m2m.CsvRow
---@return table<string, integer> positions by column
---@return string? repeated a heading that comes twice
local function columns_of(row)
  local positions, repeated = {}, nil
  for position, heading in ipairs(row) do
    local column = HEADINGS[fold(heading)]
    if positions[column] then repeated = heading elseif column then positions[column] = position end
  end
  return positions, repeated
end

---@param row m2m.CsvRow
---@return boolean
local function is_header(row)
  local positions = columns_of(row)
  return positions.index ~= nil and positions.name ~= nil
end

---@param row m2m.ExchangeRow
---@return string? problem
local function find_contradiction(row)
  if not (row.index and row.name) then return ("it has no %s"):format(row.index and "name" or "index") end
  if (row.min or row.max) and not (row.type and types.named[row.type].is_number) then
    return "min and max need a numeric type"
  end
  if row.min and row.max and row.min > row.max then return "min is above max" end
end

---@param cells m2m.CsvRow
---@param header m2m.CsvRow
---@param mark_for fun(text: string): string?
---@return m2m.ExchangeRow?
---@return string? problem
local function read_row(cells, header, mark_for)
  local row = {}
  for position, heading in ipairs(header) do
    local column, text = HEADINGS[fold(heading)], cells[position] or ""
    if text ~= "" and column then
      local value, problem = CELLS[column](text, mark_for(text))
      if value == nil then return nil, ("%s '%s' %s"):format(fold(heading), text, problem) end
      row[column == "access" and "writable" or column] = value
    end
  end
  local problem = spreadsheet.find_misfit(cells, header) or find_contradiction(row)
  return not problem and row or nil, problem
end

---Notes the row's index, its name and the branches above that, unless an earlier row clashes.
---@param row m2m.ExchangeRow
---@param line integer
---@param taken {indexes: table<integer, integer>, names: m2m.Claims}
---@return string? problem
local function claim(row, line, taken)
  local other = taken.indexes[row.index]
  if other then return ("index %d is also on line %d"):format(row.index, other) end
  other = taken.names:claim(row.name, line)
  if other then return ("the name '%s' clashes with that on line %d"):format(row.name, other) end
  taken.indexes[row.index] = line
end

---@param cells m2m.CsvRow
---@param positions table<string, integer>
---@return boolean whether it is empty, the header again, or a comment
local function is_filler(cells, positions)
  local index = cells[positions.index] or ""
  local is_comment = spreadsheet.is_comment(cells) and not index:find "^%d"
  return cells[1] ~= nil and (table.concat(cells) == "" or fold(index) == "index" or is_comment)
end

---@param text string
---@return m2m.ExchangeRow[]?
---@return string? problem that starts with a colon
local function parse(text)
  local header, next_row, separator = csv.open(text, is_header)
  if not header then return nil, ":1: no header row with 'index' and 'name' was found" end
  local positions, repeated = columns_of(header)
  if repeated then return nil, (":%d: two columns stand for '%s'"):format(header.line, repeated) end
  local filled, rows, taken = {}, {}, { indexes = {}, names = Claims.new() }
  for cells in next_row do
    if not is_filler(cells, positions) then filled[#filled + 1] = cells end
  end
  local mark_for = numbers.find_decimal_mark(filled, { min = positions.min, max = positions.max }, separator)
  for i, cells in ipairs(filled) do
    local row, problem = read_row(cells, header, mark_for)
    rows[i], problem = row, problem or claim(row, cells.line, taken)
    if problem then return nil, (":%d: %s"):format(cells.line, problem) end
  end
  if not rows[1] then return nil, (":%d: there are no rows below the header"):format(header.line) end
  return rows
end

---@param path string
---@return m2m.ExchangeRow[]? rows in the file's order
---@return string? message
---@return string? code "not_found" or "malformed"
function exchange_csv.read(path)
  return spreadsheet.read(path, parse)
end

return exchange_csv
