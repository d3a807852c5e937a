-- Reads an exchange list back from CSV, after people have had it in a spreadsheet.

local csv = require "m2m.base.csv"
local encoding = require "m2m.base.encoding"
local log = require "m2m.base.log"
local numbers = require "m2m.base.spreadsheet_numbers"
local paths = require "m2m.tree.path"
local types = require "m2m.tree.types"
local values = require "m2m.marathon.wire.values"

local exchange_csv = {}

local MAX_SIZE = 16 << 20

---@param meanings table<any, string> for each meaning, its words with spaces between
---@return table<string, any> by word, in lower case
local function vocabulary(meanings)
  local words = {}
  for meaning, spellings in pairs(meanings) do
    for word in spellings:gmatch "[^ ]+" do words[word] = meaning end
  end
  return words
end

local HEADINGS = vocabulary {
  index = "index", name = "name path", type = "type", access = "access", unit = "unit units",
  min = "min minimum", max = "max maximum", escape = "escape", doc = "description doc",
}
local WRITABLE = vocabulary { [true] = "rw r/w w readwrite read/write", [false] = "r ro read readonly" }
local YES = vocabulary { [true] = "yes y true 1 x", [false] = "no n false 0" }
local TYPES = vocabulary {
  bool = "boolean", u8 = "byte", i16 = "short", u16 = "ushort", i32 = "integer", i64 = "long",
  f32 = "single", f64 = "double",
}
for name, wire_name in pairs(values.WIRE_NAMES) do TYPES[name], TYPES[wire_name:lower()] = name, name end

---@param text string
---@return string
local function fold(text)
  return (text:gsub("[A-Z]", function(letter) return string.char(letter:byte() + 32) end):gsub("[ _-]", ""))
end

---@param words table<string, any>
---@param wanted string
---@return fun(text: string): any, string?
local function one_of(words, wanted)
  return function(text)
    if words[fold(text)] == nil then return nil, "is not " .. wanted end
    return words[fold(text)]
  end
end

---Each gives a cell's value, or nil and what is wrong with it.
---@type table<string, fun(text: string, mark: string?): any, string?>
local CELLS = {
  type = one_of(TYPES, "one of Bo, By, Sh, USh, In, Lo, Si, Do and St"),
  access = one_of(WRITABLE, "r or rw"), escape = one_of(YES, "yes or no"),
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

---Goes by the numbers that can be read only one way. Where there are none, a list that still has
---our own commas between its cells also has our own decimal points.
---@param rows m2m.CsvRow[]
---@param positions table<string, integer>
---@param separator string
---@return fun(text: string): string? mark for a cell
local function find_decimal_mark(rows, positions, separator)
  local seen = {}
  for _, row in ipairs(rows) do
    for _, column in ipairs { "min", "max" } do
      seen[numbers.decimal_mark(row[positions[column]] or "") or ""] = true
    end
  end
  local mark = seen["."] ~= seen[","] and (seen["."] and "." or ",") or nil
  return function(text)
    return mark or separator == "," and not seen[","] and not text:find "," and "." or nil
  end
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
  if not cells[1] then return nil, "its quotes do not match" end
  local row = {}
  for position, text in ipairs(cells) do
    local column = HEADINGS[fold(header[position] or "")]
    if text ~= "" and position > #header then
      return nil, "it has more cells than the header; put quotes around a cell that holds the separator"
    elseif text ~= "" and column then
      local value, problem = CELLS[column](text, mark_for(text))
      if value == nil then return nil, ("%s '%s' %s"):format(fold(header[position]), text, problem) end
      row[column == "access" and "writable" or column] = value
    end
  end
  local problem = find_contradiction(row)
  return not problem and row or nil, problem
end

---Notes the row's index, its name and the branches above that, unless an earlier row clashes.
---@param row m2m.ExchangeRow
---@param line integer
---@param taken {leaves: table<integer|string, integer>, branches: table<string, integer>}
---@return string? problem
local function claim(row, line, taken)
  local leaves, branches = taken.leaves, taken.branches
  if leaves[row.index] then return ("index %d is also on line %d"):format(row.index, leaves[row.index]) end
  local other, above = leaves[row.name] or branches[row.name], paths.split(row.name)
  while above ~= "" do
    other, branches[above] = other or leaves[above], line
    above = paths.split(above)
  end
  if other then return ("the name '%s' clashes with that on line %d"):format(row.name, other) end
  leaves[row.index], leaves[row.name] = line, line
end

---@param cells m2m.CsvRow
---@param positions table<string, integer>
---@return boolean whether it is empty, the header again, or a comment
local function is_filler(cells, positions)
  local index = cells[positions.index] or ""
  -- #REF! and #N/A are a spreadsheet's errors.
  local is_comment =
    (cells[1] or ""):find "^#" and not cells[1]:find "^#[%u%d/]+[!?]?$" and not index:find "^%d"
  return cells[1] ~= nil and (table.concat(cells) == "" or fold(index) == "index" or is_comment == true)
end

---@param text string
---@return m2m.ExchangeRow[]?
---@return string? problem that starts with a colon
local function parse(text)
  local header, next_row, separator = csv.open(text, is_header)
  if not header then return nil, ":1: no header row with 'index' and 'name' was found" end
  local positions, repeated = columns_of(header)
  if repeated then return nil, (":%d: two columns stand for '%s'"):format(header.line, repeated) end
  local filled, rows, taken = {}, {}, { leaves = {}, branches = {} }
  for cells in next_row do
    if not is_filler(cells, positions) then filled[#filled + 1] = cells end
  end
  local mark_for = find_decimal_mark(filled, positions, separator)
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
  local file <close>, problem = io.open(path, "rb")
  if not file then return nil, problem, "not_found" end
  local bytes, cause = file:read(MAX_SIZE + 1)
  if not bytes then return nil, ("%s: %s"):format(path, cause or "it is empty"), "malformed" end
  if #bytes > MAX_SIZE then return nil, path .. ": it is over 16 MiB", "malformed" end
  if bytes:find "^PK\3\4" or bytes:find "^\xd0\xcf\x11\xe0" then
    return nil, path .. ": it is a workbook; save it as CSV", "malformed"
  end
  local text, guessed = encoding.decode(bytes)
  local rows, message = parse(text)
  if not rows then return nil, path .. message, "malformed" end
  if guessed then
    log.limited("%s:%d: it is not UTF-8, so it is read as Windows-1252; save it as UTF-8", path, guessed)
  end
  return rows
end

return exchange_csv
