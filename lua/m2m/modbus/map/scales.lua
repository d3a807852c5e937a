-- Reads the scales in a map's file: in a column that multiplies or divides, or inside a unit such as 0,1V.

local numbers = require "m2m.base.spreadsheet_numbers"

local scales = {}

---@alias m2m.MarkFor fun(text: string): string? the decimal mark for a cell

local MAX_SIZE = 64
local POWERS = { " ?%^", "%*%*", "%-%d%f[%D]", "\u{2212}", "\u{207B}", "¹", "²", "³", "\u{2076}" }
local SIGNS = { ["×"] = "x", ["÷"] = "/", ["\u{2212}"] = "-", ["\u{A0}"] = " ", ["\u{202F}"] = " " }
local EITHER_WAY = "may multiply or divide; "

---@param text string
---@return string plain with ASCII for the signs of arithmetic and for spaces
local function simplify(text)
  return (numbers.ungroup(text):gsub("[\194-\244][\128-\191]*", SIGNS):gsub("%*", "x"):gsub("^X", "x"))
end

---@param text string
---@param mark_for m2m.MarkFor
---@return number? value
---@return string? problem
---@return string? code
function scales.number(text, mark_for)
  local value, problem = numbers.parse(text, mark_for(text))
  return value, problem, problem and problem:find "^may" and "ambiguous" or nil
end

---@param value number
---@return number inverse 0.1 for 10, and the integer 10 for 0.1
local function invert(value)
  return math.tointeger(1 / value) or (1 / value)
end

---@param text string such as 0.1, x0.1, /10 or 1/10
---@param mark_for m2m.MarkFor
---@return {value: number, is_explicit: boolean}? factor explicit where the cell itself divides
---@return string? problem
---@return string? code
local function parse_factor(text, mark_for)
  local plain = simplify(text):gsub(" ", "")
  local divisor = plain:match "^1?/(.+)$"
  local value, problem, code = scales.number(divisor or plain:gsub("^x", ""), mark_for)
  if not value then return nil, problem, code end
  if value == 0 or 1 / value - 1 / value ~= 0 then return nil, "cannot be a scale" end
  return { value = divisor and invert(value) or value, is_explicit = divisor ~= nil }
end

---@param text string a unit
---@return string? factor as it is written
---@return string unit the rest
function scales.split_unit(text)
  if #text > MAX_SIZE then return nil, text end
  local plain = simplify(text)
  local factor, rest = plain:match "^(1 ?/ ?%d+) *(.*)$"
  if not factor then factor, rest = plain:match "^(x? ?[-+]?[.,]?%d[%d.,]*[eE][-+]?%d+) *(.*)$" end
  if not factor then factor, rest = plain:match "^(x? ?[-+]?[.,]?%d[%d.,]*) *(.*)$" end
  if factor then
    -- 1/min is a unit, and 0-100% and 0=off describe the value.
    local is_text = factor == "1" and rest:find "^/" or rest:find "^[-~=:]" or factor:find "%.%."
      or rest:find "^/%d" or rest:find "^to " or rest:find "^\u{2013}" or rest:find "^\u{2026}"
    if is_text then return nil, text end
    return factor, (rest:gsub("^x ", ""))
  end
  rest, factor = plain:match "^(.-) *%(?([x/] ?%d[%d.,]*)%)?$"
  if not factor then rest, factor = plain:match "^(.-)[ (]+(0[.,]%d+)%)?$" end
  return factor, rest or text
end

---@param text string
---@return boolean whether it has a power of ten, such as 10^-1, 10³, or 10-1 where a superscript was lost
local function has_power(text)
  for _, power in ipairs(POWERS) do
    if text:find("%f[%d]10" .. power) then return true end
  end
  return false
end

---@param text string
---@param mark_for m2m.MarkFor
---@return {scale: number?, name: string?}? unit
---@return string? problem
---@return string? code
local function parse_unit(text, mark_for)
  local written, name = scales.split_unit(text)
  if has_power(text) or written and name:find "^%d" then
    return nil, "has a scale that is not a plain number such as 0.1"
  end
  if not written then return { name = name } end
  local factor, problem, code = parse_factor(written, mark_for)
  if not factor then return nil, problem, code end
  -- "V x10" is tenths of a volt in some manuals, and tens in others.
  if written:find "^x" and factor.value > 1 then
    return nil, EITHER_WAY .. "write what one step is worth, as in 0.1V or 10V", "ambiguous"
  end
  return { scale = factor.value, name = name ~= "" and name or nil }
end

---A gain divides and a factor multiplies where they make a value smaller. Makers differ on the rest.
---@param rows m2m.MapRow[]
---@param column? m2m.MapColumn
---@param mark_for m2m.MarkFor
---@return boolean divides whether the column does
---@return m2m.MapRow? ambiguous
---@return string? problem
function scales.find_direction(rows, column, mark_for)
  local key = column and column.key or "scale"
  if key:find "divi" then return true end
  if key == "scale" or key:find "multipl" or key:find "resolution" then return false end
  local above, below, negative
  for _, row in ipairs(rows) do
    local factor = row.cells.scale and parse_factor(row.cells.scale, mark_for)
    if factor and not factor.is_explicit then
      if factor.value < 0 then negative = negative or row end
      if factor.value > 1 then above = above or row elseif factor.value < 1 then below = row end
    end
  end
  local is_gain = key:find "^gain" ~= nil
  if is_gain and not below then return true end
  local doubtful = negative or above
  if not doubtful then return false end
  local problem = negative and "may be a power of ten; write each as a number such as 0.1, and " or EITHER_WAY
  return false, doubtful, doubtful:describe("scale", problem .. "name the column 'multiplier' or 'divisor'")
end

---Gives the row its unit and its scale.
---@param row m2m.MapRow
---@param divides boolean
---@param mark_for m2m.MarkFor
function scales.read(row, divides, mark_for)
  local unit, factor = row:read("unit", parse_unit, mark_for) or {}, row:read("scale", parse_factor, mark_for)
  local scale = factor and factor.value
  if factor and divides and not factor.is_explicit then scale = invert(scale) end
  if not scale or scale == 1 then
    scale = unit.scale or scale
  elseif unit.scale and unit.scale ~= 1 and unit.scale ~= scale then
    row:refuse(row:compare("unit", "scale"), "ambiguous")
  end
  local is_whole = not (row.fields.type or ""):find "^f"
  if is_whole and not scale and (row.cells.decimals or ""):find "[1-9]" then
    row:refuse(row:describe("decimals", "may scale the value or only say how to show it; "
      .. "add a column 'scale', with a number such as 0.1 or 1"), "ambiguous")
  end
  row.fields.unit, row.fields.scale = unit.name, scale ~= 1 and scale or nil
end

return scales
