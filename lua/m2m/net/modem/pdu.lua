-- SMS in PDU mode (3GPP TS 23.040): what we submit, and what is delivered to us. Text is only the
-- characters that the GSM alphabet shares with ASCII, which covers base64.

local text = require "m2m.base.text"

local pdu = {}

---@class m2m.SmsPart
---@field number string the sender's
---@field data string
---@field reference? integer with the next two, for one part of a longer message
---@field total? integer
---@field place? integer

local SUBMIT, HAS_HEADER = 0x01, 0x40
local INTERNATIONAL, UNKNOWN_TYPE, ALPHANUMERIC = 0x91, 0x81, 0x50
local GSM_ALPHABET, EIGHT_BITS = 0x00, 0x04

---@param characters string
---@param fill integer bits to leave empty first, so that a header ends on a septet
---@return string
local function pack_septets(characters, fill)
  local bytes, bits, count = {}, 0, fill
  for i = 1, #characters do
    bits, count = bits | characters:byte(i) << count, count + 7
    if count >= 8 then bytes[#bytes + 1], bits, count = string.char(bits & 0xff), bits >> 8, count - 8 end
  end
  return table.concat(bytes) .. (count > 0 and string.char(bits) or "")
end

---@param bytes string
---@param first integer septet, from 0
---@param count integer of septets in all
---@return string
local function unpack_septets(bytes, first, count)
  local characters = {}
  for i = first, count - 1 do
    local low, high = bytes:byte(7 * i // 8 + 1, 7 * i // 8 + 2)
    characters[#characters + 1] = string.char((low | (high or 0) << 8) >> 7 * i % 8 & 0x7f)
  end
  return table.concat(characters)
end

---@param number string
---@return string
local function encode_number(number)
  local digits = number:gsub("%D", "")
  local swapped = text.unhex((digits .. ("F"):rep(#digits % 2)):gsub("(.)(.)", "%2%1"))
  return string.char(#digits, number:find "^%+" and INTERNATIONAL or UNKNOWN_TYPE) .. swapped
end

---@param number string
---@param data string
---@param is_text boolean
---@param reference integer from 0 to 255, to tie the parts together
---@return string[]? pdus in hex, each for the modem's own service centre; nil if they are too many
function pdu.submit(number, data, is_text, reference)
  local is_single = #data <= (is_text and 160 or 140)
  local size = is_single and math.max(#data, 1) or is_text and 153 or 134
  local total, pdus = math.max((#data + size - 1) // size, 1), {}
  if total > 255 then return nil end
  for place = 1, total do
    local piece = data:sub((place - 1) * size + 1, place * size)
    local header = is_single and "" or string.char(5, 0, 3, reference, total, place)
    local length = #piece + (is_text and (8 * #header + 6) // 7 or #header)
    pdus[place] = text.hex(string.char(0, is_single and SUBMIT or SUBMIT | HAS_HEADER, 0)
      .. encode_number(number) .. string.char(0, is_text and GSM_ALPHABET or EIGHT_BITS, length)
      .. header .. (is_text and pack_septets(piece, -8 * #header % 7) or piece))
  end
  return pdus
end

---@param digits integer
---@param kind integer
---@param bytes string
---@return string
local function decode_number(digits, kind, bytes)
  -- A sender's name is in quotes, so that it cannot pass for a number.
  if kind & 0x70 == ALPHANUMERIC then return '"' .. unpack_septets(bytes, 0, 4 * digits // 7) .. '"' end
  return (kind & 0x70 == INTERNATIONAL & 0x70 and "+" or "")
    .. text.hex(bytes):gsub("(.)(.)", "%2%1"):sub(1, digits)
end

---@param scheme integer
---@return 7|8|16 bits in a character
local function width_of(scheme)
  if scheme >> 4 == 0xf then return scheme & 4 == 0 and 7 or 8 end
  if scheme >> 7 == 1 then return scheme >> 4 == 0xe and 16 or 7 end
  return ({ 7, 8, 16, 7 })[(scheme >> 2 & 3) + 1]
end

---@param header string
---@param part m2m.SmsPart
local function read_header(header, part)
  local position = 1
  while position < #header do
    local id, element
    id, element, position = string.unpack("Bs1", header, position)
    if id == 0 or id == 8 then
      part.reference, part.total, part.place = string.unpack(id == 0 and "BBB" or ">I2BB", element)
    end
  end
end

---Raises if the bytes are too few.
---@param bytes string
---@return m2m.SmsPart?
local function read_delivery(bytes)
  local _, flags, digits, kind, position = string.unpack("s1BBB", bytes)
  if flags & 3 ~= 0 then return nil end
  local number, scheme, length, data_at =
    string.unpack(("c%dxBxxxxxxxB"):format((digits + 1) // 2), bytes, position)
  local width = width_of(scheme)
  local data = string.unpack("c" .. (width == 7 and (7 * length + 7) // 8 or length), bytes, data_at)
  local part, header_size = { number = decode_number(digits, kind, number) }, 0
  if flags & HAS_HEADER ~= 0 then
    header_size = 1 + data:byte()
    read_header(string.unpack("s1", data), part)
  end
  part.data =
    width == 7 and unpack_septets(data, (8 * header_size + 6) // 7, length) or data:sub(header_size + 1)
  if width == 16 then
    part.data = part.data:gsub("(.)(.)", function(high, low) return high == "\0" and low or "?" end)
  end
  return part
end

---@param digits string a PDU in hex, with its service centre first
---@return m2m.SmsPart? part nil unless it is a whole SMS-DELIVER
function pdu.read(digits)
  local whole, part = pcall(read_delivery, text.unhex(digits))
  return whole and part or nil
end

return pdu
