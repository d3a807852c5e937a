-- Turns the names in a maker's manual into paths.

local paths = require "m2m.tree.path"
local spreadsheet = require "m2m.base.spreadsheet"

local names = {}

local PLAIN_LETTERS = spreadsheet.vocabulary {
  a = "à á â ã ä å À Á Â Ã Ä Å", ae = "æ Æ", c = "ç Ç", e = "è é ê ë È É Ê Ë", i = "ì í î ï Ì Í Î Ï",
  n = "ñ Ñ", o = "ò ó ô õ ö ø Ò Ó Ô Õ Ö Ø", oe = "œ Œ", ss = "ß", u = "ù ú û ü Ù Ú Û Ü µ", y = "ý ÿ Ý",
  phi = "φ ϕ Φ", [""] = "\u{300} \u{301} \u{302} \u{303} \u{308} \u{30A} \u{327}",
}
local PLACEHOLDERS = spreadsheet.vocabulary { [true] = "reserved spare unused not_used" }
-- Leaves room in a path for the branch of a mirror, and for an address after a name that comes twice.
local MAX_WORDS = 200

---@param text string
---@return string words in lower case with _ between; empty if the text has no Latin letter or digit
function names.to_words(text)
  local plain = spreadsheet.lower(text):gsub("[\194-\244][\128-\191]*", PLAIN_LETTERS)
  return (plain:gsub("[^a-z0-9]+", "_"):sub(1, MAX_WORDS):gsub("^_", ""):gsub("_$", ""))
end

---@param text string
---@return boolean whether it was typed as a path, as `flowRate` and `Tank.Level` were and `Voltage` was not
local function is_path(text)
  return paths.is_valid(text) and (text:find "^[a-z]" or text:find "[.[]") ~= nil
end

---@param text string
---@return boolean whether the manual only keeps the place free
function names.is_reserved(text)
  local words = names.to_words(text)
  return PLACEHOLDERS[words:gsub("_?%d+$", "")] or words:find "^reserved_for_" ~= nil and not is_path(text)
end

---Manuals use the same words for a reading and for its setting, so the later one has its address added.
---@param fields m2m.ModbusEntry that gets the name
---@param text string
---@param claims m2m.Claims
---@return string? problem
function names.assign(fields, text, claims)
  local place = fields.address .. (fields.bit and "_" .. fields.bit or "")
  local name = is_path(text) and text or names.to_words(text)
  if name == "" then name = fields.area .. "_" .. place end
  fields.name = name
  local other = claims:claim(name, fields)
  if not other then return nil end
  local is_same_place = other.area == fields.area and other.address == fields.address
  if not (is_path(text) or is_same_place and other.bit == fields.bit) then
    fields.name = name .. "_" .. place
    other = claims:claim(fields.name, fields)
  end
  return other and ("the name '%s' clashes with that on line %d"):format(name, other.line)
end

return names
