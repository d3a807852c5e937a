-- Reads a Modbus map from CSV: the table in a maker's manual, as someone typed it into a spreadsheet.

local Claims = require "m2m.tree.claims"
local Row = require "m2m.modbus.map.row"
local csv = require "m2m.base.csv"
local entry = require "m2m.modbus.map.entry"
local headings = require "m2m.modbus.map.headings"
local layout = require "m2m.modbus.map.layout"
local names = require "m2m.modbus.map.names"
local numbering = require "m2m.modbus.map.numbering"
local numbers = require "m2m.base.spreadsheet_numbers"
local scales = require "m2m.modbus.map.scales"
local spreadsheet = require "m2m.base.spreadsheet"
local words = require "m2m.modbus.map.words"

local map_csv = {}

---What a file says of all its rows, in lines such as "# order: cdab".
---@class m2m.MapSettings
---@field numbering? m2m.ModbusNumbering
---@field order? m2m.ModbusOrder
---@field area? m2m.ModbusAreaName

local SETTINGS = spreadsheet.vocabulary {
  numbering = "numbering", order = "order wordorder byteorder", area = "function functioncode area",
}
local READ_SETTING = { numbering = words.numbering, order = words.order, area = words.code }
local NO_HEADER = ":1: no header row was found; it needs a column 'name', and 'address' or one of 'holding', "
  .. "'input', 'coil' and 'discrete'"

---@param cells m2m.CsvRow a title or a comment
---@param settings m2m.MapSettings
---@return string? problem
local function read_setting(cells, settings)
  local line = table.concat(cells, ":"):sub(1, 200):gsub("[:,; ]+$", "")
  local word, value = line:match "^[#: ]*([%a _]+)[:=,;][:=,; ]*(.*)$"
  if not word then word, value = line:match "^#[# ]*([%a _]+) ([^ ]+)$" end
  local key = SETTINGS[spreadsheet.fold(word or "")]
  if not key then return nil end
  local meaning, problem = READ_SETTING[key]((value:gsub(":", ",")))
  if meaning and settings[key] and settings[key] ~= meaning then problem = "contradicts an earlier line" end
  if problem then return (":%d: %s '%s' %s"):format(cells.line, word, Row.show(value), problem) end
  settings[key] = meaning
end

---@param cells m2m.CsvRow
---@param columns m2m.MapColumns
---@return boolean
local function is_comment(cells, columns)
  -- "#1 pump" is a name, and "#40001" a row that someone has put aside.
  if (cells[1] or ""):find "^#%d" then return columns.name.position ~= 1 end
  return spreadsheet.is_comment(cells)
end

---@param cells m2m.CsvRow
---@param row m2m.MapRow
---@return boolean whether it is empty, the header again, the title of a section, or a reserved place
local function is_filler(cells, row)
  local name, column = row.cells.name, row.columns.name
  if name then return names.is_reserved(name) or name == column.heading and headings.is_header(cells) end
  if not cells[1] then return false end
  return next(row.cells) == nil or cells[1] == table.concat(cells) and not cells[1]:find "^%d"
end

---@param header m2m.CsvRow
---@param next_row fun(): m2m.CsvRow?
---@param columns m2m.MapColumns
---@param remarks m2m.CsvRow[] to which comments are added
---@return m2m.MapRow[]
local function read_rows(header, next_row, columns, remarks)
  local below, rows = {}, {}
  for cells in next_row do below[#below + 1] = cells end
  headings.recognise(columns, header, below)
  for _, cells in ipairs(below) do
    local row = Row.new(cells, columns)
    if is_comment(cells, columns) then
      remarks[#remarks + 1] = cells
    elseif not is_filler(cells, row) then
      row:refuse(spreadsheet.find_misfit(cells, header))
      rows[#rows + 1] = row
    end
  end
  return rows
end

---@param rows m2m.MapRow[]
---@param separator string
---@return m2m.MarkFor
local function find_decimal_mark(rows, separator)
  local samples = {}
  for i, row in ipairs(rows) do
    local cells = row.cells
    local factor = cells.unit and scales.split_unit(cells.unit)
    samples[i] = { cells.scale, cells.offset, cells.min, cells.max, cells.period, factor }
  end
  return numbers.find_decimal_mark(samples, { 1, 2, 3, 4, 5, 6 }, separator)
end

---Beside a register's number, manuals use "offset" for its distance from the start of a block.
---@param rows m2m.MapRow[]
---@return boolean whether the offsets keep step with the addresses
local function offsets_are_addresses(rows)
  local starts, has_step = {}, false
  for _, row in ipairs(rows) do
    local offset, fields = tonumber((row.cells.offset or ""):match "^%d[%xXx]*$" or ""), row.fields
    if not (offset and row.columns.address) then return false end
    local first = starts[fields.area] or { address = fields.address, offset = offset }
    if fields.address - first.address ~= offset - first.offset then return false end
    starts[fields.area], has_step = first, has_step or offset ~= first.offset
  end
  return has_step
end

---@param row m2m.MapRow
---@param mark_for m2m.MarkFor
local function read_value(row, mark_for)
  local fields = row.fields
  fields.doc, fields.writable = row.cells.doc, row:read("access", words.access)
  fields.period = row:read("period", scales.number, mark_for)
  if fields.period and fields.period <= 0 then row:refuse(row:describe("period", "is not above 0")) end
  local offset = row:read("offset", scales.number, mark_for)
  fields.offset = offset ~= 0 and offset or nil
  -- Manuals fill in 0 and 1 for a bit.
  if entry.is_number(fields) and not entry.HOLDS_BITS[fields.area] then
    fields.min = row:read("min", scales.number, mark_for)
    fields.max = row:read("max", scales.number, mark_for)
  end
end

---@param row m2m.MapRow
---@param claims m2m.Claims
---@return string? problem
local function name_row(row, claims)
  local text = row.cells.id or row.cells.name
  if not text then return "it has no name" end
  if text:find "^#%u[%u%d/]+[!?]?$" then return "its name is a spreadsheet's error" end
  local problem = names.assign(row.fields, text, claims)
  if row.cells.name ~= row.fields.name then row.fields.label = row.cells.name end
  return problem
end

---@param rows m2m.MapRow[]
---@param settings m2m.MapSettings
---@param separator string
---@return m2m.MapRow? ambiguous a row that leaves the whole file in doubt
---@return string? problem
local function interpret(rows, settings, separator)
  local doubtful, problem = numbering.place(rows, settings)
  if doubtful then return doubtful, problem end
  local placed = {}
  for _, row in ipairs(rows) do placed[#placed + 1] = not row.problem and row or nil end
  layout.read(placed)
  local mark_for, claims = find_decimal_mark(placed, separator), Claims.new()
  local divides, undecided, doubt = scales.find_direction(placed, rows[1].columns.scale, mark_for)
  if undecided then return undecided, doubt end
  local has_no_offsets = offsets_are_addresses(placed)
  for _, row in ipairs(placed) do
    if has_no_offsets then row.cells.offset = nil end
    scales.read(row, divides, mark_for)
    read_value(row, mark_for)
    if not row.problem then row:refuse(entry.complete(row.fields, settings.order)) end
    if not row.problem then row:refuse(name_row(row, claims)) end
  end
end

---@param text string
---@param options m2m.ModbusMapOptions
---@return m2m.MapRow[]? rows each with its entry or its problem
---@return string? problem that starts with a colon
---@return string? code
local function parse(text, options)
  local header, next_row, separator, remarks = csv.open(text, headings.is_header)
  if not (header and next_row and separator and remarks) then return nil, NO_HEADER end
  local columns, problem = headings.read(header)
  if problem then return nil, (":%d: %s"):format(header.line, problem), "ambiguous" end
  local rows, settings = read_rows(header, next_row, columns, remarks), {}
  if not rows[1] then return nil, (":%d: there are no values below the header"):format(header.line) end
  for _, cells in ipairs(remarks) do
    problem = read_setting(cells, settings)
    if problem then return nil, problem end
  end
  settings.numbering = options.numbering or settings.numbering
  settings.order = options.order or settings.order
  local doubtful, doubt = interpret(rows, settings, separator)
  if doubtful then return nil, (":%d: %s"):format(doubtful.line, doubt), "ambiguous" end
  return rows
end

---@param path string
---@param options m2m.ModbusMapOptions
---@param find_problem m2m.ModbusEntryCheck
---@return m2m.ModbusEntry[]? entries
---@return m2m.SkippedRow[]|string skipped or the message of a failure
---@return string? code
function map_csv.read(path, options, find_problem)
  local rows, message, code = spreadsheet.read(path, function(text) return parse(text, options) end)
  if not rows then return nil, message --[[@as string]], code end
  local entries, skipped = {}, {}
  for _, row in ipairs(rows) do
    row.problem = row.problem or find_problem(row.fields)
    if row.problem then
      skipped[#skipped + 1] = { line = row.line, message = ("%s:%d: %s"):format(path, row.line, row.problem) }
      code = code or row.code or "malformed"
    else
      entries[#entries + 1] = row.fields
    end
  end
  if skipped[1] and (options.strict or not entries[1]) then return nil, skipped[1].message, code end
  return entries, skipped
end

return map_csv
