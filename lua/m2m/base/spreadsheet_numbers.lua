-- Numbers as spreadsheets show them, with either decimal mark and with digits in groups.

local number = require("m2m.core").number

local numbers = {}

local GROUPING = { " ", "'", "\u{A0}", "\u{202F}", "\u{2009}", "\u{2019}" }

---@param text string
---@return string
local function strip(text)
  for _, mark in ipairs(GROUPING) do text = text:gsub("(%d)" .. mark .. "%f[%d]", "%1") end
  return (text:gsub("^\u{2212}", "-"):gsub("^%((.*)%)$", "-%1"))
end

numbers.ungroup = strip

---@param text string
---@return "."|","|nil mark nil if the text has none, or cannot tell: 1,500 may be either
function numbers.decimal_mark(text)
  text = strip(text)
  local first, last = text:match "[.,]", text:match "([.,])[^.,]*$"
  if not last or text:find "^[-+]?[1-9]%d?%d?[.,]%d%d%d$" then return nil end
  if first == last and text:find "[.,].*[.,]" then return last == "." and "," or "." end
  return last
end

---Goes by the numbers that can be read only one way. Where there are none, a file that has commas
---between its cells also has decimal points.
---@param rows table<any, string>[]
---@param columns table<any, any> its values are the keys of the cells that hold numbers
---@param separator string
---@return fun(text: string): string? mark for a cell
function numbers.find_decimal_mark(rows, columns, separator)
  local seen = {}
  for _, row in ipairs(rows) do
    for _, column in pairs(columns) do seen[numbers.decimal_mark(row[column] or "") or ""] = true end
  end
  local mark = seen["."] ~= seen[","] and (seen["."] and "." or ",") or nil
  return function(text)
    return mark or separator == "," and not seen[","] and not text:find "," and "." or nil
  end
end

---@param text string
---@param mark? "."|"," the decimal mark that the rest of the file shows
---@return number? value an integer, if it is whole
---@return string? problem
function numbers.parse(text, mark)
  local plain = strip(text)
  mark = numbers.decimal_mark(text) or mark
  if not mark and plain:find "[.,]" then
    return nil, "may have a decimal mark or a thousands separator; drop a separator, or add a decimal place"
  end
  local grouping = mark == "," and "%." or ","
  local digits = plain:gsub(grouping .. "(%d%d%d)%f[%D]", "%1")
  local value = not digits:find(grouping) and (number.parse_integer(digits) or number.parse_float(digits))
  if not value then return nil, "is not a number" end
  return value
end

return numbers
