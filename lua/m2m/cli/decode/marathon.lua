-- m2m decode marathon: cuts captured bytes into frames, and each frame into its parts.

local codec = require("m2m.core").marathon
local frame = require "m2m.marathon.wire.frame"
local parse_integer = require("m2m.core").number.parse_integer
local rebase = require("m2m.base.text").rebase
local values = require "m2m.marathon.wire.values"

---@alias m2m.PartSink fun(part: m2m.DecodedPart)

local COMMANDS = { [frame.READ] = "read", [frame.WRITE] = "write", [frame.DISCOVER] = "discovery" }
local RESERVED = {
  [0] = "ping", "serial number", "identifier", "security mode", [10] = "sent count", [11] = "received count",
  [12] = "failed count", [13] = "retried count", [14] = "successes a second",
  [15] = "max retransmit interval", [16] = "max retries", [17] = "timeout",
}

---@param text string
---@return string
local function name_index(text)
  local reserved = RESERVED[parse_integer(text)]
  return "index " .. text .. (reserved and " (" .. reserved .. ")" or "")
end

---@param text string
---@param writing boolean
---@return string
local function name_code(text, writing)
  local code = parse_integer(text)
  if code == 0 then return "done" end
  return ("code %s: %s"):format(text, code and values.explain(code, writing) or "unknown")
end

---@param decoded m2m.MarathonFrame
---@return integer fields in each element
---@return fun(...: string): string describe
local function element_form(decoded)
  local writing = decoded.command == frame.WRITE
  if not COMMANDS[decoded.command] then return 1, function(field) return "field " .. field end end
  if decoded.kind == "R" and not writing then return 1, name_index end
  if decoded.kind == "R" then
    return 2, function(index, value) return name_index(index) .. " = " .. value end
  end
  if writing then return 1, function(code) return name_code(code, true) end end
  return 3, function(code, wire_type, value)
    return parse_integer(code) == 0 and wire_type .. " " .. value or name_code(code, false)
  end
end

---The offsets of a decrypted element are those of its ciphertext.
---@param decoded m2m.MarathonFrame
---@param offset integer of the colon before the first
---@param emit m2m.PartSink
local function explain_elements(decoded, offset, emit)
  local width, describe = element_form(decoded)
  for first = 1, #decoded.fields, width do
    local fields = table.move(decoded.fields, first, first + width - 1, 1, {})
    local bytes, whole = ":" .. table.concat(fields, ":"), #fields == width
    local meaning = whole and "  " .. describe(table.unpack(fields)) or "an element is incomplete"
    emit { offset = offset, bytes = bytes, meaning = meaning, is_error = not whole }
    offset = offset + #bytes
  end
end

---@param bytes string
---@param decoded? m2m.MarathonFrame as it reads in the clear
---@return boolean
local function is_ciphertext(bytes, decoded)
  local text = decoded and table.concat(decoded.fields, ":")
  if text and (text == "" or parse_integer(decoded.fields[1]) or utf8.len(text) and not text:find "%c") then
    return false
  end
  local framer = codec.framer(true)
  framer:feed(bytes)
  return framer:next(true) == bytes and not bytes:find "^{[^:]*:.:%d+:3:"
end

---@param bytes string one frame, or what may have been meant as one
---@param offset integer
---@param password? string
---@param emit m2m.PartSink
local function explain_frame(bytes, offset, password, emit)
  local decoded, detail = codec.decode(bytes, password)
  if not password and is_ciphertext(bytes, decoded) then
    decoded, detail = nil, "an encrypted frame: give --password"
  end
  if not decoded then
    return emit { offset = offset, bytes = bytes, meaning = rebase(detail, offset), is_error = true }
  end
  local head, tail = bytes:match "^{[^:]*:.:%d+:%d+", detail and bytes:sub(-3) or bytes:match "}[\r\n]*$"
  emit { offset = offset, bytes = head, meaning = ("%s %s, version %s, transaction %d%s"):format(
    COMMANDS[decoded.command] or "command " .. decoded.command, decoded.kind == "R" and "request" or "answer",
    decoded.version, decoded.tns, password and decoded.command ~= frame.DISCOVER and ", decrypted" or "") }
  explain_elements(decoded, offset + #head, emit)
  local ending = detail and "end, CRC is right" or "end, no CRC"
  emit { offset = offset + #bytes - #tail, bytes = tail, meaning = ending }
end

---The opening of a frame is too long to occur in ciphertext by chance, so each piece runs from one
---to the next, and holds at most one frame and then noise.
---@param input string
---@param args table
---@param emit m2m.PartSink
return function(input, args, emit)
  local password, start = require("m2m.cli.marathon").password(args), 1
  while start <= #input do
    local stop = (input:find("{%d%.%d:%u:", start + 1) or #input + 1) - 1
    local piece, framer = input:sub(start, stop), codec.framer(password ~= nil)
    framer:feed(piece)
    local found, noise = framer:next(true)
    if found and noise == 0 and not is_ciphertext(piece, nil) then piece = found end
    if piece:find "^{" then
      explain_frame(piece, start - 1, password, emit)
    elseif piece:find "[^\r\n]" then
      emit { offset = start - 1, bytes = piece, meaning = #piece .. " bytes of noise", is_error = true }
    end
    start = start + #piece
  end
end
