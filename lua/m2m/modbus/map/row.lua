-- A row of a map's file on its way to an entry. It keeps the first thing found wrong with it.

local text = require "m2m.base.text"
local words = require "m2m.modbus.map.words"

---@class m2m.MapRow
---@field line integer
---@field cells table<string, string> by the column's meaning, without those that hold nothing
---@field columns m2m.MapColumns
---@field fields table of the entry
---@field span? integer registers from its first address to its last
---@field problem? string
---@field code? "malformed"|"ambiguous"
local Row = {}
Row.__index = Row

local MAX_SHOWN = 60

---@param cells m2m.CsvRow
---@param columns m2m.MapColumns
---@return m2m.MapRow
function Row.new(cells, columns)
  local filled = {}
  for meaning, column in pairs(columns) do
    local cell = cells[column.position] or ""
    -- Na is sodium, and None the name of a mode.
    local is_filled = cell ~= "" and (meaning == "name" or not words.is_nothing(cell))
    if is_filled then filled[meaning] = cell end
  end
  local line = cells.line
  return setmetatable({ line = line, cells = filled, columns = columns, fields = { line = line } }, Row)
end

---@param cell string
---@return string shown short, and on one line
function Row.show(cell)
  return text.printable(text.shorten(cell, MAX_SHOWN))
end

---@param meaning string
---@return string
function Row:quote(meaning)
  return ("%s '%s'"):format(Row.show(self.columns[meaning].heading), Row.show(self.cells[meaning]))
end

---@param meaning string
---@param problem string
---@return string message that names the column and the cell
function Row:describe(meaning, problem)
  return self:quote(meaning) .. " " .. problem
end

---@param meaning string
---@param other string
---@return string message that the two cells disagree
function Row:compare(meaning, other)
  return self:describe(meaning, "disagrees with " .. self:quote(other))
end

---@param problem? string nothing happens without one
---@param code? "ambiguous"
function Row:refuse(problem, code)
  if self.problem or not problem then return end
  self.problem, self.code = problem, code or "malformed"
end

---@param meaning string
---@param parse fun(text: string, ...): any, string?, string?
---@param ... any for `parse`
---@return any value nil if the cell is empty, or is wrong and has the row refused
function Row:read(meaning, parse, ...)
  if not self.cells[meaning] then return nil end
  local value, problem, code = parse(self.cells[meaning], ...)
  if value == nil then self:refuse(self:describe(meaning, problem or ""), code) end
  return value
end

return Row
