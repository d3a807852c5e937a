local bysant = require "m2m.bysant"
local json = require "m2m.json"
local m2m = require "m2m"
local support = require "spec.support"

local function nested(levels, value)
  for _ = 2, levels do value = { value } end
  return value
end

describe("json.encode", function()
  it("writes numbers exactly, and never a float as an integer", function()
    assert.equal("[9007199254740993,9223372036854775807,-9223372036854775808,0.30000000000000004,1.0,-0.0,1e+22,5e-324]",
      json.encode { (1 << 53) + 1, math.maxinteger, math.mininteger, 0.1 + 0.2, 1.0, -0.0, 1e22, 5e-324 })
  end)

  it("writes a value that is no table", function()
    assert.same({ "null", "null", "false", '""' },
      { json.encode(nil), json.encode(m2m.null), json.encode(false), json.encode "" })
  end)

  it("lets no value that JSON lacks spoil its neighbours", function()
    assert.equal('[1,"NaN","Infinity","-Infinity",{"hex":"610AFF"},{"\\\\xFF":2},{"class":9,"fields":[3]}]',
      json.encode { 1, 0 / 0, math.huge, -math.huge, "a\n\xFF", { ["\xFF"] = 2 }, bysant.object(9, { 3 }) })
  end)

  it("escapes only what it must, wherever that stands in a string of any length", function()
    assert.equal('"\\u0000\\b\\t\\n\\u000b\\f\\r\\u001f\\"\\\\/\127é"', json.encode '\0\b\t\n\v\f\r\31"\\/\127é')
    assert.equal('{"a\\u0000":1}', json.encode { ["a\0"] = 1 })
    for before = 0, 270 do
      for after = 0, 9 do
        local head, tail = ("a"):rep(before), ("b"):rep(after)
        assert(json.encode(head .. "\n€" .. tail) == '"' .. head .. "\\n€" .. tail .. '"')
        assert(json.encode(head .. "\x80" .. tail):find '^{"hex"')
      end
    end
    assert.equal('"' .. ("\\u0001"):rep(5000) .. '"', json.encode(("\1"):rep(5000)))
  end)

  it("tells lists from maps, and loses nothing of a sparse or mixed table", function()
    assert.equal('[[],{},[1.5],{"1":"a"},{"1":1,"3":3},{"0":0,"1":1},{"1":1,"n":1},{"[1]":1,"1":2}]', json.encode {
      {}, bysant.map(), bysant.list({ 1.5 }, "double"), bysant.map { "a" }, { 1, nil, 3 }, { [0] = 0, 1 }, { 1, n = 1 },
      { 1, ["1"] = 2 },
    })
  end)

  it("sorts integer keys by value, and then strings by their bytes", function()
    math.randomseed(3)
    for _, count in ipairs { 2, 11, 13, 29, 33, 64, 700 } do
      for _, prefix in ipairs { "", "plant.line." } do
        local map, names, members = { [math.mininteger] = 0, [-1] = 0, [10] = 0, [11] = 0 }, {}, {}
        while #names < count do
          local name = prefix .. ("x"):rep(math.random(9)) .. utf8.char(math.random(97, 250)):rep(math.random(0, 2))
          names[#names + 1] = not map[name] and name or nil
          map[name] = { name }
        end
        table.sort(names)
        for i, name in ipairs(names) do members[i] = ('"%s":["%s"]'):format(name, name) end
        assert.equal('{"-9223372036854775808":0,"-1":0,"10":0,"11":0,' .. table.concat(members, ",") .. "}", json.encode(map))
      end
    end
  end)

  it("writes a map of more members than Lua's stack has slots", function()
    local map = {}
    for i = 1, 510000 do map["k" .. i] = i end
    local text = json.encode(map)
    assert.same({ '{"k1":1,"k10":10,', ',"k99999":99999}' }, { text:sub(1, 17), text:sub(-16) })
  end)

  it("writes a table that appears twice, and ignores metamethods", function()
    local shared = setmetatable({ 1 }, { __index = error, __len = error, __pairs = error })
    assert.equal('{"a":[1],"b":[1]}', json.encode { a = shared, b = shared })
  end)

  it("raises at the caller's line, and names the path to the bad value", function()
    local cycle, wide = { a = { 1 } }, { last = io.stdout }
    cycle.a[2] = cycle
    for i = 1, 50 do wide["k" .. i] = i end
    for message, value in pairs {
      ["value: a function cannot be encoded"] = print,
      ["value.pumps[2].start: a function cannot be encoded"] = { pumps = { {}, { start = print } } },
      ["value[7].last: a userdata cannot be encoded"] = { [7] = wide },
      ["value.a[2]: a table holds itself, in a cycle"] = cycle,
      ["value.a: a key must be a string or an integer, not a float"] = { a = { [1.5] = 1 } },
      ["value[1]: a key must be a string or an integer, not a boolean"] = { { [true] = 1 } },
      ["value.a: a list's keys must be 1 to n: fill a hole with null"] = { a = bysant.list { 1, nil, 3 } },
    } do
      support.raises("json.encode: " .. message, function() json.encode(value) end)
    end
  end)

  it("writes as many levels as can be read, and no more", function()
    assert.equal(("["):rep(999) .. "1" .. ("]"):rep(999), json.encode(nested(1000, 1)))
    support.raises("[1][1]...: nesting is too deep", function() json.encode(nested(1001, 1)) end)
    support.raises("nesting is too deep", function() json.encode(nested(100000, 1)) end)
  end)

  it("refuses options, and another call's failure in place of a value", function()
    support.raises("json.encode: it takes no options", function() json.encode({}, { indent = true }) end)
    support.raises("json.encode: got nil and a message: bad JSON", function() json.encode(json.decode "{") end)
    assert.same({ '"b"', "1" }, { json.encode(("a"):gsub("a", "b")), json.encode(assert(1, "unused")) })
  end)
end)
