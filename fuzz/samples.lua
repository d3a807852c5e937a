-- Well-formed input for the C core, from which both its own targets and its bindings' start.

local bysant = require "m2m.bysant"
local marathon = require "m2m.marathon.wire.frame"
local mmp = require "m2m.mmp.wire.packet"

local encode, list, object = bysant.encode, bysant.list, bysant.object

local POINT = { id = 20, name = "point", names = { "x", "tag" }, contexts = { "number", "uis" } }

local function numbers(...)
  local pieces = {}
  for i, number in ipairs { ... } do pieces[i] = encode(number) end
  return table.concat(pieces)
end

local function frame(command, fields, options)
  return marathon.encode({ kind = "R", tns = 7, command = command, fields = fields }, options)
end

local function packet(kind, argument, ...)
  return mmp.encode { type = kind, argument = argument, payloads = { ... } }
end

return {
  bysant = {
    encode { true, false, bysant.null, "text", ("x"):rep(40), { { {} } }, { a = 1, [7] = 2.5 } },
    encode { list({ 1, "a" }, "uis"), list({ 1, 2.5 }, "number"), list({ -1 << 31, bysant.null }, "int32") },
    encode { list({ 0.5 }, "float"), bysant.map({ a = 0.1 }, "double"), list({ {} }, "listmap") },
    encode { object(POINT, { 1, "a" }), object(5, { { 1 } }), object(5, { 1, 2 }), object(POINT, { 2, 3 }) },
    encode(object(0, { { id = "d" }, "payload", bysant.map() })):rep(2),
    "\x29\0\2ab\0\1c\0\0", -- a string in chunks
    numbers(0, 64, -32, 2113, -2080, 1 << 18, -1 << 18, 1 << 25, 1 << 31, math.mininteger, 0.1, 1 / 0),
    numbers(1000, 1060, 1120, 1181, 1241, 1301, 1361, 1421),
    numbers(21.5, 21.6, 21.8, 21.7, 21.7, 22.0),
  },
  marathon = {
    frame(1, { "100", "2", "10", "14", "70000", "5" }), frame(1, { "101" }, { crc = true }),
    frame(2, { "100", "- 3,5E+2", "101", "True" }), frame(3, { "2", "3" }), frame(1, {}),
    "noise" .. frame(1, { "100" }) .. "\r\n" .. frame(1, { "100" }, { password = "secret" }):rep(2),
    "{1.0:A:65535:1:0:Si:84.83:0:Bo:True:0:St:a%3Ab:1:Nil:0:0:Lo:-9}",
    "{1.1:R:1:2:100:" .. ("x"):rep(8170) .. "}",
  },
  mmp = {
    packet("INIT", "INIT", "", "1", "host", "name"), packet("SONAR", 0) .. packet("CONTERM", "CLEAN"),
    packet("SEND", "DIRECT", "9", "1", "host", "name", "get", "a.b"), packet("INVALID", "TYPE", "9"),
    packet("SEND", "BROADCAST", "9", "", "", "", "hello"), packet("APPLICATION", "SUCCESS", "9"),
    packet("QUERY", "CLIENT_INFO", "", "host", ""), packet("APPLICATION", "BUSY", ("x"):rep(4091)),
  },
  modbus = {
    "\0\1\0\0\0\6\1\3\0\2\0\4", "\x11\3\0\x6b\0\3\x76\x87\x11\3\6\xae\x41\x56\x52\x43\x40\x49\xad",
    "\1\0\2\0\9", "\3\0\2\0\3", string.pack(">fxxxxdd", 230.1, 0.1, -273.15), string.pack(">i8dd", -2, 100, 0),
  },
  number = {
    "0", " -84,83 ", "- 3,4028235E+38", "9223372036854775807", "-9223372036854775808", "1e22", "4.9e-324",
    "1.7976931348623157e308", "9223372036854775808", "9007199254740993", "1.4e-45",
    "0." .. ("3"):rep(800), string.pack(">d", 0.1),
  },
}
