-- JSON: the public module, the stricter reader for peers, the fields of a REST request, and the writer.

local bysant = require "m2m.bysant"
local inputs = require "m2m.fleet.http.inputs"
local json = require "m2m.base.json"
local number = require("m2m.core").number
local public = require "m2m.json"
local support = require "fuzz.support"

local DOCUMENTS = {
  '{"path": "a.b", "body": {"n": -1, "list": [true, false, null, {}, []]}}', "\u{FEFF} [0, -0.0, 1E+2, 0.1e-7]\r\n",
  '"\\u00e9\\ud83d\\ude00\\n\\"\\\\\\/\\u0000 é"', "[9223372036854775807, -9223372036854775808, 1e308]",
  ("["):rep(31) .. ("]"):rep(31), '{"a": 1, "a": 2, "": "", "\\u0001": 3}',
  "0.30000000000000004", "-1234567890123456789e-30", "0.000012345678901234567890123", "2.2250738585072011e-308",
}

local function check_public(source, _, cut)
  local value, message = support.coded(public.decode(source))
  if value == nil then return assert(tonumber(message:match "at offset (%d+)$") <= #source) end
  assert(utf8.len(source))
  support.same(public.decode(public.encode(value)), value)
  if math.type(value) == "float" then support.same(value, number.parse_float(source:match "[-%d][-+%d.eE]*")) end
  if type(value) == "table" then
    local first, last = source:find "[%[{].*[%]}]"
    assert(select(3, public.decode(source:sub(1, first + cut % (last - first)))) == "truncated")
  end
end

--- Runs a call whose pauses yield, with a collection in each.
local function pausing(fn, argument)
  local resume = coroutine.wrap(function() return true, fn(argument, coroutine.yield) end)
  while true do
    local is_done, result, message = resume()
    if is_done then return result, message end
    collectgarbage "step"
  end
end

--- Padding puts a pause anywhere in the document.
local function check_reader(source, _, cut)
  local value, message = support.explained(json.decode(source))
  if value == nil then return assert(tonumber(message:match "at offset (%d+)$") <= #source) end
  support.same(public.decode(source), value)
  local padded = { ("x"):rep(1024 - cut), value }
  local text = pausing(json.text, padded)
  assert(text == public.encode(padded))
  local again, problem = pausing(json.decode, text)
  if again then support.same(again[2], value) else assert(problem:find "too deep") end
end

local function check_string(bytes)
  local read = public.decode(public.encode(bytes))
  assert(utf8.len(bytes) and read == bytes or not utf8.len(bytes) and #read.hex == 2 * #bytes)
  if not bytes:find '["\\\0-\31]' then assert((public.decode('"' .. bytes .. '"') == bytes) == (read == bytes)) end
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
  { run = check_public, seeds = DOCUMENTS },
  { run = check_string, seeds = { "plain text, of some length", "é€\u{1F600}\u{D7FF}\u{10FFFF}", '"\\\n\0' } },
  { run = check_reader, seeds = DOCUMENTS },
  { run = check_request, seeds = {
    '{"id": {"hex": "00ff"}, "package": "QUJD", "body": {}, "ttl": 1.5, "kind": "a", "items": [{"n": 9, "path": "p"}]}',
  } },
  { run = check_writer, seeds = require("fuzz.samples").bysant },
}
