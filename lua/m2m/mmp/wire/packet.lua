-- Single MMP packets, and the numbers and times of the protocol that both ends need.

local check = require "m2m.base.check"
local codec = require("m2m.core").mmp
local text = require "m2m.base.text"

---@param names string separated by spaces
---@return table<string|integer, integer|string> both ways, numbered from 1
local function numbered(names)
  local set = {}
  for name in names:gmatch "[^ ]+" do
    set[#set + 1] = name
    set[name] = #set
  end
  return set
end

local packet = {
  TYPE = numbered "INIT INVALID CONTERM SONAR SEND APPLICATION QUERY",
  -- The arguments of each type.
  INIT = numbered "INIT",
  INVALID = numbered "TYPE LENGTH ARGS PAYLOAD PAYLOAD_COUNT AUTH KEY_EXISTS RESERVED MESSAGE_ID",
  CONTERM = numbered "CLEAN SPAM AUTH",
  SONAR = {},
  SEND = numbered "DIRECT BROADCAST",
  APPLICATION = numbered "SUCCESS DELIVERY BUSY RANGE ENDPOINT VALUE TOO_FEW TOO_MANY AUTH EXECUTE",
  QUERY = numbered "CONN_NUMBER CLIENT_INFO NOT_FOUND",
  -- APPLICATION's arguments again, as the codes that our functions return.
  CODES = numbered "success delivery busy byte_range endpoint value too_few too_many auth execute",

  ---@type m2m.AddressRules
  ADDRESSES = { schemes = { "tcp", "unix" }, port = 4096, takes_alike = true },
  SONAR_AFTER = 30, SONAR_SPACING = 1, SILENCE_LIMIT = 90,
  MAX_NAME = 255,
  PROBE = "m2m.loop", MAX_HOPS = 32, -- our own endpoint, which finds loops of mounts
  VERSION = check.integer(1, 2), MAX_SIZE = { 1500, 4096 },
}

packet.NAME = check.expect("1 to 255 bytes, with no FE or FF", function(name)
  return type(name) == "string" and #name <= packet.MAX_NAME and name ~= "\0" and name:find "^[^\xfe\xff]+$"
end)

---@class m2m.MmpPacket
---@field type string|integer
---@field argument? string|integer
---@field payloads? string[]

---@class m2m.MmpIdentity
---@field priority? string
---@field host? string
---@field name? string

---As the C encoder, with its failures in words.
---@param kind integer
---@param argument integer
---@param ... string
---@return string? bytes
---@return string? message
---@return string? code
function packet.build(kind, argument, ...)
  local bytes, code, detail = codec.encode(kind, argument, ...)
  if bytes then return bytes end
  if code == "too_large" then
    return nil, ("a packet of %d bytes is over MMP's limit of 4096"):format(detail), code
  end
  return nil, "MMP cannot carry the bytes FE and FF, or a lone NUL: send such data through mmp.hex", code
end

---@param name string
---@param value any
---@param names table<string|integer, integer|string>
---@param max integer
---@return integer
local function number_of(name, value, names, max)
  if type(value) ~= "string" then
    check.argument("mmp.encode", name, value, check.integer(0, max))
    if value % 256 >= 0xfe then check.misuse("mmp.encode: '%s' cannot hold the byte FE or FF", name) end
    return math.tointeger(value)
  end
  return names[value] or check.misuse("mmp.encode: '%s' cannot be '%s'", name, value)
end

local PARTS = { type = check.any, argument = check.any, payloads = check.list }

---@param parts m2m.MmpPacket
---@return string? bytes
---@return string? message
---@return string? code
function packet.encode(parts)
  check.options("mmp.encode", check.argument("mmp.encode", "packet", parts, check.table), PARTS)
  local kind = number_of("type", parts.type, packet.TYPE, 0xfd)
  local argument = number_of("argument", parts.argument or 0, packet[packet.TYPE[kind]] or {}, 0xfdfd)
  local payloads = parts.payloads or {}
  if #payloads > 2048 then return nil, "that many payloads cannot fit a packet", "too_large" end
  for i = 1, #payloads do check.argument("mmp.encode", "payloads", payloads[i], check.string) end
  return packet.build(kind, argument, table.unpack(payloads))
end

---@param position? integer
---@param kind integer|string
---@param argument integer|string
---@param ... string
---@return m2m.MmpPacket? packet
---@return integer|string next_position or the message
---@return string? code
local function name_parts(position, kind, argument, ...)
  if not position then return nil, kind, argument end
  local name = packet.TYPE[kind]
  return { type = name, argument = packet[name][argument] or argument, payloads = { ... } }, position
end

---@param bytes string
---@return m2m.MmpPacket? packet with its type and argument as names, where they have any
---@return integer|string next_position or the message
---@return string? code
function packet.decode(bytes)
  return name_parts(codec.decode(check.argument("mmp.decode", "bytes", bytes, check.string)))
end

---Makes any bytes fit for a payload.
---@param bytes string
---@return string digits in upper case
function packet.hex(bytes)
  return text.hex(check.argument("mmp.hex", "bytes", bytes, check.string))
end

---@param digits string in either case
---@return string? bytes
---@return string? message
---@return string? code
function packet.unhex(digits)
  local stray = check.argument("mmp.unhex", "digits", digits, check.string):find "%X"
  if not stray and #digits % 2 == 0 then return text.unhex(digits) end
  return nil, ("expected a hexadecimal digit at byte %d"):format((stray or #digits + 1) - 1), "value"
end

return packet
