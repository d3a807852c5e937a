-- JSON: its binding alone, our reader over that, the fields of a REST request, and our writer.

local bysant = require "m2m.bysant"
local inputs = require "m2m.fleet.http.inputs"
local json = require "m2m.json"
local native = require "m2m.sys.json"
local support = require "fuzz.support"

local LIST, MAP = getmetatable(bysant.list()), getmetatable(bysant.map())

local DOCUMENTS = {
  '{"path": "a.b", "body": {"n": -1, "list": [true, false, null, {}, []]}}', "\u{FEFF} [0, -0.0, 1E+2, 0.1e-7]\r\n",
  '"\\u00e9\\ud83d\\ude00\\n\\"\\\\\\/\\u0000 é"', "[9223372036854775807, -9223372036854775808, 1e308]",
  ("["):rep(31) .. ("]"):rep(31), '{"a": 1, "a": 2, "": "", "\\u0001": 3}',
}

local function check_binding(source, options)
  local value, _, offset = support.explained(native.parse(source, options + 1, bysant.null, LIST, MAP))
  assert(value ~= nil or offset >= 0 and offset <= #source)
end

local function check_reader(source)
  local value, message = support.explained(json.decode(source))
  if value == nil then return assert(tonumber(message:match "at offset (%d+)$") <= #source) end
  support.same(json.decode(json.text(value)), value)
end

local REQUEST = inputs.object {
  id = inputs.required(inputs.bytes, ""), package = inputs.base64, body = inputs.map, ttl = inputs.seconds,
  kind = inputs.one_of("a", "b"), items = inputs.list(inputs.object { n = inputs.integer(1, 9), path = inputs.text }, 3),
}

local function check_request(source)
  local fields = inputs.read_body(json.decode(source) or false, REQUEST)
  if not fields then return end
  assert(type(fields.id) == "string" and (fields.ttl or 1) > 0 and #(fields.items or {}) <= 3)
  for _, item in ipairs(fields.items or {}) do assert((item.n or 1) >= 1 and (item.n or 1) <= 9) end
end

--- A device can send any Bysant value, and each must come out as JSON that can be read.
local function check_writer(bytes)
  local value = bysant.decode(bytes, { max_depth = 12 })
  if value == nil then return end
  local read, message = json.decode(json.text(value))
  assert(read ~= nil, message)
end

return support.target {
  { run = check_binding, seeds = DOCUMENTS, options = { 2, 31 } },
  { run = check_reader, seeds = DOCUMENTS },
  { run = check_request, seeds = {
    '{"id": {"hex": "00ff"}, "package": "QUJD", "body": {}, "ttl": 1.5, "kind": "a", "items": [{"n": 9, "path": "p"}]}',
  } },
  { run = check_writer, seeds = require("fuzz.samples").bysant },
}
