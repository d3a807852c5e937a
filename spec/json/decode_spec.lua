local json = require "m2m.json"
local m2m = require "m2m"
local process = require "spec.support.process"
local support = require "spec.support"

describe("json.decode", function()
  it("keeps numbers and shapes, so that the same text is written again", function()
    for _, text in ipairs {
      "9007199254740993", "9223372036854775807", "-9223372036854775808", "0.30000000000000004", "1.0", "-0.0",
      "1.7976931348623157e+308", "5e-324", "false", "null", "[]", "{}", "[1,null,3]", '{"":[{},[]],"a":null}',
      '{"1":"a","2":"b"}', '{"a\\u0000":"\\u0000"}', ('[{"a":'):rep(499) .. "[1]" .. ("},2]"):rep(499),
    } do
      assert.equal(text, json.encode(json.decode(text)))
    end
    assert.equal(m2m.null, json.decode "\u{FEFF} null\r\n\t")
  end)

  it("keeps a map a map once it is emptied", function()
    local map = json.decode '{"a": 1}'
    map.a = nil
    assert.equal("{}", json.encode(map))
  end)

  it("reads each float as the nearest one", function()
    math.randomseed(5)
    local texts = {
      "9007199254740993.0", "9007199254740993.00000000000000000001", "1e23", "9999999999999999999e288", "1e-999",
      "0e999999999999", "2.4703282292062328e-324", "0." .. ("0"):rep(700) .. "1e701", "18446744073709551616.0",
      "0.18446744073709551616",
    }
    for i = #texts + 1, 20000 do
      local reach = i % 4 == 0 and 300 or 30
      texts[i] = ("%d.%de%d"):format(math.random(0, 99), math.random(0) >> math.random(63), math.random(-reach, reach))
    end
    for _, text in ipairs(texts) do
      local value = json.decode(text)
      assert(math.type(value) == "float" and value == tonumber(text) and tonumber(json.encode(value)) == value, text)
    end
  end)

  it("undoes escapes, in short and long text", function()
    for _, count in ipairs { 1, 500 } do
      assert.equal(('"\\/\b\f\n\r\té€\u{1F600} plain é'):rep(count),
        json.decode('"' .. ([[\"\\\/\b\f\n\r\t\u00e9\u20AC\ud83d\uDE00 plain é]]):rep(count) .. '"'))
    end
  end)

  it("takes as UTF-8 just what Lua does", function()
    for lead = 0x80, 0xFF do
      for _, second in ipairs { 0x7F, 0x80, 0x8F, 0x90, 0x9F, 0xA0, 0xBF, 0xC0 } do
        for tail = 0, 3 do
          local bytes = string.char(lead, second) .. ("\x80"):rep(tail)
          assert(json.decode('"' .. bytes .. '"') == (utf8.len(bytes) and bytes), bytes)
        end
      end
    end
  end)

  it("keeps the last of two values for a key", function()
    assert.same({ a = 2 }, json.decode '{"a": 1, "\\u0061": 2}')
  end)

  it("refuses what RFC 8259 does not allow, with the cause and its offset", function()
    for text, cause in pairs {
      ["[1,]"] = "unexpected character at offset 3", ['{"a":1,}'] = "unexpected character at offset 7",
      ["{} x"] = "unexpected character at offset 3", ["1\0"] = "unexpected character at offset 1",
      ["[NaN]"] = "unexpected character at offset 1", ["/**/1"] = "unexpected character at offset 0",
      ["\f1"] = "unexpected character at offset 0", ["{a:1}"] = "unexpected character at offset 1",
      ["+1"] = "unexpected character at offset 0", [".5"] = "unexpected character at offset 0",
      ["[1}"] = "array value separator ',' expected at offset 2",
      ['{"a":1]'] = "object value separator ',' expected at offset 6",
      ["{1:2}"] = "quoted object property name expected at offset 1",
      ['{"a" 1}'] = "object property name separator ':' expected at offset 5",
      ["[01]"] = "a bad number at offset 1", ["[1.]"] = "a bad number at offset 1", ["[1e+]"] = "a bad number at offset 1",
      ["-Infinity"] = "a bad number at offset 0", ['"a\tb"'] = "a control character in a string at offset 2",
      ['"\\x41"'] = "a bad escape at offset 1", ['"\\u00g0"'] = "a bad escape at offset 1",
      ['"\\é"'] = "a bad escape at offset 1",
      ['"a\\ud800"'] = "a bad escape at offset 2", ['"\\udc00'] = "a bad escape at offset 1",
      ['"\\ud800\\u0041"'] = "a bad escape at offset 1", ['["é\\n\xC3"]'] = "bytes that are not UTF-8 at offset 6",
    } do
      assert.equal("bad JSON: " .. cause, support.fails("malformed", json.decode(text)))
    end
  end)

  it("says that a document is truncated, wherever it is cut", function()
    local text = ' {"a": [true, false, null, -1.5e+3, 0], "é€\u{1F600}": "\\n\\ud83d\\ude00", "b": {}}'
    for size = 0, #text - 1 do support.fails("truncated", json.decode(text:sub(1, size))) end
  end)

  it("refuses a number or a depth past its limit", function()
    for _, text in ipairs { "9223372036854775808", "-9223372036854775809", "18446744073709551617", "1e309", "-1e99999999999" } do
      assert.equal("bad JSON: a number that does not fit 64 bits at offset 0", support.fails("limit", json.decode(text)))
    end
    assert.is_table(json.decode(("["):rep(1000) .. ("]"):rep(1000)))
    assert.equal("bad JSON: nesting too deep at offset 1000", support.fails("limit", json.decode(("["):rep(1000000))))
  end)

  it("reads more than the HTTP API would", function()
    assert.equal(200001, #json.decode("[" .. ("0,"):rep(200000) .. "0]"))
  end)

  it("raises unless it is given a string", function()
    support.raises("json.decode: 'text' must be a string", function() json.decode(5) end)
  end)
end)

describe("m2m.json under m2m run", function()
  it("fails only the handler whose document is too much for the heap", function()
    local status, out = process.m2m("run", "--memory", "8M", "--state", support.folder(), support.file("big.lua", [[
      local m2m, json = require "m2m", require "m2m.json"
      m2m.after(0, function()
        local doubling = { "text" }
        for _ = 1, 40 do doubling = { doubling, doubling } end
        print(pcall(json.encode, doubling))
        print(pcall(json.decode, "[" .. ("{},"):rep(300000) .. "1]"))
        print(json.encode(json.decode "[1.0]"))
      end)]])):wait()
    assert.same({ 0, "false\tnot enough memory\nfalse\tnot enough memory\n[1.0]\n" }, { status, out })
  end)
end)
