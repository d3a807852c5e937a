-- What all tables that people keep in a spreadsheet share: the file, the words in it, and its comments.

local encoding = require "m2m.base.encoding"
local log = require "m2m.base.log"

local spreadsheet = {}

local MAX_SIZE = 16 << 20

---@param text string
---@return string folded in lower case whatever the locale, and without spaces, _ and -
function spreadsheet.fold(text)
  return (spreadsheet.lower(text):gsub("[ _-]", ""))
end

---@param text string
---@return string lower whatever the locale
function spreadsheet.lower(text)
  return (text:gsub("[A-Z]", function(letter) return string.char(letter:byte() + 32) end))
end

---@param meanings table<any, string> for each meaning, its words with spaces between
---@return table<string, any> by word, in lower case
function spreadsheet.vocabulary(meanings)
  local words = {}
  for meaning, spellings in pairs(meanings) do
    for word in spellings:gmatch "[^ ]+" do words[word] = meaning end
  end
  return words
end

spreadsheet.WRITABLE = spreadsheet.vocabulary {
  [true] = "rw r/w w readwrite read/write", [false] = "r ro read readonly",
}
spreadsheet.YES = spreadsheet.vocabulary { [true] = "yes y true 1 x", [false] = "no n false 0" }

---@param words table<string, any>
---@param wanted string
---@return fun(text: string): any, string? read returns a cell's meaning, or nil and what is wrong with it
function spreadsheet.one_of(words, wanted)
  return function(text)
    local meaning = words[spreadsheet.fold(text)]
    if meaning == nil then return nil, "is not " .. wanted end
    return meaning
  end
end

---@param cells m2m.CsvRow
---@return boolean
function spreadsheet.is_comment(cells)
  local first = cells[1] or ""
  -- #REF! and #N/A are a spreadsheet's errors.
  return first:find "^#" ~= nil and not first:find "^#[%u%d/]+[!?]?$"
end

---@param cells m2m.CsvRow
---@param header m2m.CsvRow
---@return string? problem if the cells cannot be matched with the headings
function spreadsheet.find_misfit(cells, header)
  if not cells[1] then return "its quotes do not match" end
  if table.concat(cells, "", #header + 1) ~= "" then
    return "it has more cells than the header; put quotes around a cell that holds the separator"
  end
end

---@generic T
---@param path string
---@param parse fun(text: string): T?, string?, string? fails with a problem that starts with a colon
---@return T? result
---@return string? message
---@return string? code "not_found", "malformed", or that of `parse`
function spreadsheet.read(path, parse)
  local file <close>, problem = io.open(path, "rb")
  if not file then return nil, problem, "not_found" end
  local bytes, cause = file:read(MAX_SIZE + 1)
  if not bytes then return nil, ("%s: %s"):format(path, cause or "it is empty"), "malformed" end
  if #bytes > MAX_SIZE then return nil, path .. ": it is over 16 MiB", "malformed" end
  if bytes:find "^PK\3\4" or bytes:find "^\xd0\xcf\x11\xe0" then
    return nil, path .. ": it is a workbook; save it as CSV", "malformed"
  end
  local text, guessed = encoding.decode(bytes)
  local result, message, code = parse(text)
  if not result then return nil, path .. message, code or "malformed" end
  if guessed then
    log.limited("%s:%d: it is not UTF-8, so it is read as Windows-1252; save it as UTF-8", path, guessed)
  end
  return result
end

return spreadsheet
