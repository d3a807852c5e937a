-- Makes any bytes safe to show.

local text = {}

---@param bytes string
---@return string
local function escape(bytes)
  return (bytes:gsub(".", function(byte) return ("\\x%02X"):format(byte:byte()) end))
end

---Writes control characters, and bytes that are not UTF-8, as \xNN. So a peer's text can neither
---forge a line of the log nor drive a terminal.
---@param bytes string
---@return string
function text.printable(bytes)
  if not utf8.len(bytes) then bytes = bytes:gsub("[\128-\255]", escape) end
  return (bytes:gsub("[\0-\31\127]", escape):gsub("\194[\128-\159]", escape))
end

---@param bytes string
---@param size integer
---@return string start of at most that size, which ends between characters
function text.shorten(bytes, size)
  if #bytes <= size then return bytes end
  return (bytes:sub(1, size - 2):gsub("[^\128-\191][\128-\191]*$", "")) .. "..."
end

---@param bytes string
---@return string digits two to a byte, in upper case
function text.hex(bytes)
  return (bytes:gsub(".", function(byte) return ("%02X"):format(byte:byte()) end))
end

---@param digits string hexadecimal, two to a byte
---@return string bytes
function text.unhex(digits)
  return (digits:gsub("%x%x", function(pair) return string.char(tonumber(pair, 16)) end))
end

---@param message string that ends with an offset
---@param base integer where that is counted from
---@return string message with the offset in the whole
function text.rebase(message, base)
  return (message:gsub("%d+$", function(offset) return tostring(base + tonumber(offset)) end))
end

return text
