-- CSV: written so that a spreadsheet runs nothing in it, and read as spreadsheets save it.

local lpeg = require "m2m.base.need" "lpeg"

local C, Cp, Cs, Ct, P, S = lpeg.C, lpeg.Cp, lpeg.Cs, lpeg.Ct, lpeg.P, lpeg.S

local csv = {}

---@class m2m.CsvRow
---@field line integer
---@field [integer] string trimmed

local SEPARATORS = { ",", ";", "\t", "|" }
local MAX_TITLE_ROWS = 100
-- A spreadsheet takes a cell that starts with one of these for a formula.
local FORMULA = "^'*[=+%-@\t\r]"

---@param cell string
---@param is_text boolean and not a number, which may start with a sign
---@return string
function csv.quote(cell, is_text)
  if is_text and cell:find(FORMULA) then cell = "'" .. cell end
  return cell:find '[,;"\r\n\t]' and '"' .. cell:gsub('"', '""') .. '"' or cell
end

local blank = S " \t\n" + "\u{A0}" + "\u{200B}" + "\u{FEFF}"
local trimmed = blank ^ 0 * C((blank ^ 0 * (1 - blank) ^ 1) ^ 0)

---@param cell string
---@return string
local function tidy(cell)
  cell = trimmed:match(cell)
  return cell:find "^'" and cell:find(FORMULA) and cell:sub(2) or cell:match '^="(.*)"$' or cell
end

---@param separator string
---@return table pattern for one row, which gives its cells and the position after it
local function row_pattern(separator)
  local spaces, stop = P " " ^ 0, P(separator) + "\n" + -1
  local quoted = spaces * '"' * Cs((1 - P '"' + P '""' / '"') ^ 0) * '"' * spaces * #stop
  local cell = (quoted + -(spaces * '"') * C((1 - stop) ^ 0)) / tidy
  return Ct(cell * (separator * cell) ^ 0) * (P "\n" + -1) * Cp()
end

---@param text string
---@param separator string
---@return fun(): m2m.CsvRow? next a row with no cells is one whose quotes do not match
local function rows_of(text, separator)
  local pattern, position, line = row_pattern(separator), 1, 1
  return function()
    if position > #text then return nil end
    local row, after = pattern:match(text, position)
    row, after = row or {}, after or (text:find("\n", position, true) or #text) + 1
    row.line, line = line, line + select(2, text:sub(position, after - 1):gsub("\n", ""))
    position = after
    return row
  end
end

---Finds the header, below any title, and with it the separator.
---@param text string
---@param is_header fun(row: m2m.CsvRow): boolean
---@return m2m.CsvRow? header
---@return (fun(): m2m.CsvRow?)? next of the rows below it
---@return string? separator
---@return m2m.CsvRow[]? titles the rows above it
function csv.open(text, is_header)
  for _, separator in ipairs(SEPARATORS) do
    local next_row, titles = rows_of(text, separator), {}
    for _ = 0, MAX_TITLE_ROWS do
      local row = next_row()
      if not row then break end
      if is_header(row) then return row, next_row, separator, titles end
      titles[#titles + 1] = row
    end
  end
end

return csv
