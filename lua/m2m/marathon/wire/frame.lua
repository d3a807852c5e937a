-- Single MarathonTP frames, and the facts of the protocol that both ends need.

local check = require "m2m.base.check"
local codec = require("m2m.core").marathon

local frame = {
  READ = 1, WRITE = 2, DISCOVER = 3,
  MAX_ELEMENTS = 10,
  DEFAULT_MAX_FRAME = 1452,
  ---@type m2m.AddressRules
  ADDRESSES = { schemes = { "udp", "serial" }, port = 8384, takes_alike = true },
  MAX_FRAME = check.integer(128, 8192),
  INDEX = check.integer(0, 65535),
  VERSION = check.one_of("1.0", "1.1"),
  PASSWORD = check.expect("a string of 1 to 16 bytes", function(password)
    return type(password) == "string" and #password >= 1 and #password <= 16
  end),
}

---@class m2m.MarathonFrame
---@field version? "1.0"|"1.1"
---@field kind "R"|"A"
---@field tns integer
---@field command integer
---@field fields? string[]

local KIND, COMMAND = check.one_of("R", "A"), check.integer(0, 255)
local FIELD = check.expect("strings with no brace or colon", function(field)
  return type(field) == "string" and not field:find "[{}:]"
end)
local PARTS = {
  version = frame.VERSION, kind = KIND, tns = frame.INDEX, command = COMMAND, fields = check.list,
}
local ENCODE = { crc = check.boolean, password = frame.PASSWORD }
local DECODE = { password = frame.PASSWORD }

---@generic T
---@param list T[]
---@return T[][] groups each small enough for one request
function frame.groups(list)
  local groups = {}
  for first = 1, #list, frame.MAX_ELEMENTS do
    groups[#groups + 1] = table.move(list, first, math.min(first + frame.MAX_ELEMENTS - 1, #list), 1, {})
  end
  return groups
end

---@param where string
---@param place m2m.Address
---@param needed any raise if it does not
---@return boolean whether a CRC and ciphertext can pass there
function frame.check_binary(where, place, needed)
  local passes = not place.line or require("m2m.net.transports.serial.settings").carries_binary(place.line)
  if needed and not passes then
    check.misuse("%s: a CRC or a password needs a line with bits=8, and no flow=xonxoff", where)
  end
  return passes
end

---@param parts m2m.MarathonFrame
---@param options? {crc?: boolean, password?: string}
---@return string? bytes
---@return string? message
---@return string? code
function frame.encode(parts, options)
  local where = "marathon.encode"
  check.options(where, check.argument(where, "frame", parts, check.table), PARTS)
  options = check.options(where, options, ENCODE)
  if options.password and options.crc == false and parts.command ~= frame.DISCOVER then
    check.misuse("%s: 'crc' cannot be false with a password", where)
  end
  local version, fields = parts.version or "1.1", parts.fields or {}
  for i = 1, #fields do check.argument(where, "fields", fields[i], FIELD) end
  local bytes = codec.encode(version == "1.1" and 1 or 0,
    check.argument(where, "kind", parts.kind, KIND),
    check.argument(where, "tns", parts.tns, frame.INDEX),
    check.argument(where, "command", parts.command, COMMAND),
    fields, options.crc or options.password and options.crc == nil, options.password)
  if not bytes then return nil, "the frame would be over 8192 bytes", "too_large" end
  return bytes
end

---@param bytes string exactly one frame
---@param options? {password?: string}
---@return m2m.MarathonFrame? frame
---@return boolean|string has_crc or the message
---@return string? code
function frame.decode(bytes, options)
  check.argument("marathon.decode", "bytes", bytes, check.string)
  return codec.decode(bytes, check.options("marathon.decode", options, DECODE).password)
end

return frame
