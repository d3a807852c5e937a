-- Lays records out as an aligned table, as Markdown or as CSV.

local csv = require "m2m.base.csv"
local literal = require("m2m.core").number.literal
local text = require "m2m.base.text"

local render = {}

---@param value any
---@return string
local function show(value)
  if type(value) == "boolean" then return tostring(value) end
  return type(value) == "number" and (literal(value) or tostring(value)) or value or ""
end

---@param columns string[]
---@param records table[]
---@param cell fun(text: string, value: any): string
---@return string[][] rows the header first
local function grid(columns, records, cell)
  local rows = { table.move(columns, 1, #columns, 1, {}) }
  for i, record in ipairs(records) do
    rows[i + 1] = {}
    for j, column in ipairs(columns) do rows[i + 1][j] = cell(show(record[column]), record[column]) end
  end
  return rows
end

---@param rows string[][]
---@param form string for each row's joined cells
---@param separator string
---@return string
local function join(rows, form, separator)
  local lines = {}
  for i, row in ipairs(rows) do lines[i] = form:format(table.concat(row, separator)):match "^(.-) *$" end
  return table.concat(lines, "\n")
end

---@param columns string[]
---@param records table[]
---@return string
function render.table(columns, records)
  local rows = grid(columns, records, text.printable)
  for j = 1, #columns do
    local width = 0
    for _, row in ipairs(rows) do width = math.max(width, utf8.len(row[j])) end
    for _, row in ipairs(rows) do row[j] = row[j] .. (" "):rep(width - utf8.len(row[j])) end
  end
  return join(rows, "%s", "  ")
end

---@param columns string[]
---@param records table[]
---@return string
function render.markdown(columns, records)
  local rows = grid(columns, records, function(cell)
    -- An underscore inside a word marks nothing, and paths are full of them.
    return (text.printable(cell:gsub("\r?\n", " ")):gsub("[\\|<>&`*~%[%]]", "\\%0"):gsub("%f[%w_]_", "\\_"))
  end)
  local rule = {}
  for j = 1, #columns do rule[j] = "---" end
  table.insert(rows, 2, rule)
  return join(rows, "| %s |", " | ")
end

---@param columns string[]
---@param records table[]
---@return string
function render.csv(columns, records)
  local rows = grid(columns, records, function(cell, value)
    return csv.quote(cell, type(value) == "string")
  end)
  return join(rows, "%s", ",")
end

return render
