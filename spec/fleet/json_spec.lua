local bysant = require "m2m.bysant"
local json = require "m2m.base.json"

describe("json.encode", function()
  it("loses no member whose key has to be respelled as another's", function()
    local map = { [1] = "a", ["1"] = "b", ["[1]"] = "c", ["\xFE"] = "d", ["\\xFE"] = "e" }
    assert.same({ ["[[1]]"] = "a", ["1"] = "b", ["[1]"] = "c", ["[\\xFE]"] = "d", ["\\xFE"] = "e" },
      json.decode(json.encode(map)))
  end)
end)

describe("JSON for routes, topics and commands", function()
  it("has a record's keys in the order given, with null for what is absent", function()
    assert.equal('{"z":{"a":1,"b":2},"gone":null,"a":3}',
      json.encode({ a = 3, z = { b = 2, a = 1 }, x = 0 }, { "z", "gone", "a" }))
  end)

  it("has a map for a record that is empty or a list", function()
    assert.same({ "{}", '{"1":"a","2":"b"}' }, { json.encode {}, json.encode { "a", "b" } })
  end)

  it("respells a key with a NUL, which it would refuse to read", function()
    assert.equal([[{"a\\x00":1,"q\"\n":2}]], json.text { ["a\0"] = 1, ['q"\n'] = 2 })
  end)

  local function with_pauses(fn, argument, meanwhile)
    local resume, pauses = coroutine.wrap(function() return fn(argument, coroutine.yield) end), 0
    while true do
      local result, message = resume()
      if result or message then return pauses, result, message end
      pauses = pauses + 1
      if meanwhile then meanwhile(pauses) end
    end
  end

  it("makes way for other tasks after each KiB, both ways", function()
    local value = {}
    for i = 1, 800 do value["key" .. i] = { i, { deep = i / 8, text = "a\n" } } end
    local pauses, text = with_pauses(json.text, value)
    assert.equal(json.text(value), text)
    assert.near(#text / 1024, pauses, 2)
    local read_pauses, read = with_pauses(json.decode, text)
    assert.equal(text, json.text(read))
    assert.near(#text / 1024, read_pauses, 2)
    assert.matches("end of data at offset " .. #text - 1, select(3, with_pauses(json.decode, text:sub(1, -2))))
  end)

  it("writes a map as it was, if another task empties it during a pause", function()
    local value = {}
    for i = 1, 100 do value["key" .. i] = "a string that only this table holds " .. i end
    local expected = json.text(value)
    assert.equal(expected, (select(2, with_pauses(json.text, value, function(pauses)
      for key in pairs(pauses == 2 and value or {}) do value[key] = nil end
      collectgarbage()
    end))))
  end)
end)

describe("json.decode", function()
  it("gives back exactly what was written", function()
    for _, source in ipairs {
      "9007199254740993", "9223372036854775807", "-9223372036854775808", "0.30000000000000004", "1.0", "-0.0",
      "true", "false", "null", "[]", "{}", "[1,null,3]", '{"":[{}],"a":null}', '"a\\u0000b"', '"é\\n\\"\\\\"',
    } do
      assert.equal(source, json.text((json.decode(source))))
    end
    assert.equal(bysant.null, json.decode " null\r\n")
    assert.equal(5e-324, json.decode "5e-324")
    assert.same({ 100.0 }, json.decode "\u{FEFF}[1E+2]")
  end)

  it("reads any float that was written", function()
    math.randomseed(7)
    for _ = 1, 2000 do
      local value = string.unpack("d", string.pack("i8", math.random(0)))
      if value - value == 0 then assert.equal(value, json.decode(json.text(value))) end
    end
  end)

  it("takes text that is not ASCII, in keys and in values", function()
    assert.same({ text = "20 °C", ["größe"] = "€\u{1F600}" }, json.decode '{"text": "20 °C", "größe": "€\u{1F600}"}')
  end)

  it("joins surrogate pairs", function()
    assert.same({ ["\u{1F600}"] = "\u{1D800}\u{2DC00}" }, json.decode [[{"\ud83d\ude00": "\uD836\uDC00\ud877\udc00"}]])
    assert.same({ ["\\u0000"] = "\\ud800" }, json.decode [[{"\\u0000": "\\ud800"}]])
  end)

  it("names the cause and place of what is wrong", function()
    for source, cause in pairs {
      [""] = "unexpected end of data at offset 0",
      ['{"a": 1'] = "at offset 7",
      ["[1,]"] = "unexpected character at offset 3",
      ['{"°": 1, }'] = "unexpected character at offset 10",
      ["1 2"] = "unexpected character at offset 2",
      ["truefalse"] = "unexpected character at offset 4",
      ["null,"] = "unexpected character at offset 4",
      ["[1 2]"] = "expected at offset 3",
      ["{} {}"] = "unexpected character at offset 3",
      ["{}\0"] = "unexpected character at offset 2",
      ["{'a': 1}"] = "unexpected character at offset 1",
      ["[NaN]"] = "unexpected character at offset 1",
      ["01"] = "a bad number at offset 0",
      ["[1.]"] = "a bad number at offset 1",
      ["9223372036854775808"] = "does not fit 64 bits",
      ["-9223372036854775809"] = "does not fit 64 bits",
      ["1e999"] = "does not fit 64 bits",
      ['"a\nb"'] = "a control character in a string at offset 2",
      ['"\\ud800"'] = "a bad escape at offset 1",
      ['["\\ud83d\\ude00" 1]'] = "expected at offset 16",
      ['"abc'] = "a string that does not end at offset 0",
      ['"\xff"'] = "not UTF-8 at offset 1",
      ['{"a\\u0000b": 1}'] = "a NUL in a key at offset 1",
      [("["):rep(33) .. ("]"):rep(33)] = "nesting too deep",
      ["[" .. ("0,"):rep(100000) .. "0]"] = "more than 200000 tokens",
    } do
      local value, message = json.decode(source)
      assert.is_nil(value, source)
      assert.matches(cause, message, 1, true)
    end
    assert.is_table(json.decode(("["):rep(32) .. ("]"):rep(32)))
    assert.equal(99999, #json.decode("[" .. ("0,"):rep(99998) .. "[]]"))
  end)
end)
