-- Turns a text file, in whichever encoding a spreadsheet or an editor saved it, into UTF-8.

local encoding = {}

-- Windows-1252 from 0x80 to 0x9F. Above that, it agrees with Unicode.
local WINDOWS_1252 = {
  0x20AC, 0xFFFD, 0x201A, 0x0192, 0x201E, 0x2026, 0x2020, 0x2021, 0x02C6, 0x2030, 0x0160, 0x2039,
  0x0152, 0xFFFD, 0x017D, 0xFFFD, 0xFFFD, 0x2018, 0x2019, 0x201C, 0x201D, 0x2022, 0x2013, 0x2014,
  0x02DC, 0x2122, 0x0161, 0x203A, 0x0153, 0xFFFD, 0x017E, 0x0178,
}

---@param bytes string
---@param unit "<I2"|">I2"
---@return string
local function from_utf16(bytes, unit)
  local characters, high = {}, nil
  for at = 1, #bytes - 1, 2 do
    local code = unit:unpack(bytes, at)
    if code >> 10 == 0x37 then code = high and 0x10000 + (high << 10 | code & 0x3ff) or 0xFFFD end
    high = code >> 10 == 0x36 and code & 0x3ff or nil
    if not high then characters[#characters + 1] = utf8.char(code) end
  end
  return table.concat(characters)
end

---@param byte string
---@return string
local function from_windows_1252(byte)
  return utf8.char(WINDOWS_1252[byte:byte() - 0x7f] or byte:byte())
end

---@param run string a character, if it is UTF-8
---@return string
local function repair(run)
  return utf8.len(run) and run or run:gsub(".", from_windows_1252)
end

---@param bytes string
---@return string text with no byte-order mark, and with "\n" for every line end
---@return integer? guessed the first line that is not Unicode, and so was read as Windows-1252
function encoding.decode(bytes)
  if bytes:find "^\xff\xfe" or bytes:find "^[^\0]\0" then
    bytes = from_utf16(bytes, "<I2")
  elseif bytes:find "^\xfe\xff" or bytes:find "^\0[^\0]" then
    bytes = from_utf16(bytes, ">I2")
  end
  local text = bytes:gsub("^\xef\xbb\xbf", ""):gsub("\r\r?\n?", "\n"):gsub("\26$", "")
  local _, position = utf8.len(text)
  if not position then return text end
  local line = select(2, text:sub(1, position):gsub("\n", "")) + 1
  return text:gsub("[\128-\255][\128-\191]*", repair), line
end

return encoding
