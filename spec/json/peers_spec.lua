-- Random documents go through other implementations, and come back the same.

local bysant = require "m2m.bysant"
local json = require "m2m.json"
local m2m = require "m2m"
local process = require "spec.support.process"
local support = require "spec.support"

local function random_text()
  local codes = {}
  for i = 1, math.random(0, 20) do
    local code = math.random(0, ({ 0x7F, 0x7F, 0x7FF, 0xFFFF, 0x10FFFF })[math.random(5)])
    codes[i] = code >> 11 == 0xD800 >> 11 and 0x22 or code
  end
  return utf8.char(table.unpack(codes))
end

local function random_float()
  local value = string.unpack("d", string.pack("i8", math.random(0)))
  return value - value == 0 and value or 1.0
end

local SCALARS = {
  random_text, random_float,
  function() return math.random(0) // (1 << math.random(0, 62)) end,
  function() return math.random(-99999, 99999) / 100 end,
  function() return math.random() * 10 ^ math.random(-15, 20) end,
  function() return ({ true, false, m2m.null })[math.random(3)] end,
}

local function random_value(scalars, depth)
  local choice = math.random(depth > 0 and 4 or 2)
  if choice <= 2 then return scalars[math.random(#scalars)]() end
  local value = choice == 3 and bysant.list() or bysant.map()
  for i = 1, math.random(0, 6) do value[choice == 3 and i or random_text()] = random_value(scalars, depth - 1) end
  return value
end

local function random_document(scalars)
  math.randomseed(11)
  local values = {}
  for i = 1, 1000 do values[i] = random_value(scalars, 4) end
  return json.encode(values)
end

local function output(command)
  command.env = { LD_PRELOAD = false }
  local status, out, err = process.start(command):wait()
  assert.same({ 0, "" }, { status, err })
  return out
end

describe("m2m.json", function()
  it("writes the very bytes that Python writes, and reads its escaped and indented form", function()
    local ours = random_document(SCALARS)
    local compact, indented = output { "/usr/bin/python3", "-c", [[
import json, sys
value = json.load(open(sys.argv[1], encoding="utf-8"))
compact = json.dumps(value, ensure_ascii=False, sort_keys=True, separators=(",", ":"))
sys.stdout.buffer.write((compact + "\n" + json.dumps(value, indent=1)).encode())]], support.file("ours.json", ours),
    }:match "^([^\n]*)\n(.*)$"
    assert(ours == compact, "Python writes other bytes")
    assert(ours == json.encode(assert(json.decode(indented))), "Python's text was misread")
  end)

  -- jq has only floats, and writes 1.0 as 1.
  it("agrees with jq on strings, shapes and fractions", function()
    local ours = random_document { random_text, function() return math.random(-999, 999) + math.random() end }
    local theirs = output { "jq", "--ascii-output", "--tab", ".", support.file("ours.json", ours) }
    assert(ours == json.encode(assert(json.decode(theirs))), "jq's text was misread")
  end)
end)
