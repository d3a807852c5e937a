local Topics = require "m2m.fleet.bridge.topics"
local bysant = require "m2m.bysant"
local request = require "m2m.fleet.bridge.request"

local topics = Topics.new "site/m2m"

describe("MQTT topics", function()
  it("keep plain names, and make a level of each of a path's", function()
    assert.equal("site/m2m/devices/b-17/values/@sys/température", topics:value("b-17", "@sys.température"))
    assert.equal("site/m2m/devices/a.b c/presence", topics:about("a.b c", "presence"))
  end)

  it("escape what MQTT gives a meaning to, or forbids", function()
    for name, level in pairs {
      ["+"] = "%2B", ["#"] = "%23", ["a/set"] = "a%2Fset", ["$SYS"] = "%24SYS", ["\0"] = "%00", [""] = "%",
      ["%"] = "%25", ["\xFFé"] = "%FF%C3%A9", ["\u{85}"] = "%C2%85", ["\u{FDD0}"] = "%EF%B7%90",
      ["é\u{FFFF}"] = "é%EF%BF%BF", ["\u{10FFFE}"] = "%F4%8F%BF%BE", ["\u{D800}"] = "%ED%A0%80",
    } do
      assert.equal(("site/m2m/devices/%s/values/%s"):format(level, level), topics:value(name, name))
    end
    assert.equal("site/m2m/devices/d/values/%/a/%/%", topics:value("d", ".a.."))
  end)

  it("give back any id and path, and never take commands", function()
    math.randomseed(7)
    local pieces = { "+", "#", "/", "$", "\0", ".", ".", "%", "%2F", "set", "command", "é", "\xC3", "\n" }
    local function name(most)
      local parts = {}
      for i = 1, math.random(0, most) do parts[i] = pieces[math.random(#pieces)] end
      return table.concat(parts)
    end
    for i = 1, 2000 do
      local device, path = name(4), name(i % 20 == 0 and 600 or 8)
      local topic = topics:value(device, path)
      assert(utf8.len(topic) and not topic:find "[+#$%c]" and not topic:find "//" and not topic:find "/$")
      assert(select(2, topic:gsub("/", "")) <= 36)
      assert(not topics:parse(topic) and not topics:parse(topics:about(device, "outcome")))
      local target = topics:parse((topic:gsub("^(site/m2m/devices/[^/]+)/values/", "%1/set/")))
      assert(target.device == device and target.path == path)
    end
  end)

  it("tell a prefix that will do", function()
    for _, prefix in ipairs { "m2m", "a/b", "usine-é" } do assert.is_true(Topics.is_prefix(prefix)) end
    for _, prefix in ipairs { "", "/a", "a/", "a//b", "a/+", "#", "$SYS", "a\n", "\xFF" } do
      assert.is_false(Topics.is_prefix(prefix), prefix)
    end
  end)
end)

describe("a request over MQTT", function()
  local function parse(topic, payload)
    return request.parse(topics:parse("site/m2m/devices/" .. topic), payload)
  end

  it("writes a plain value with the type that it is written in", function()
    for payload, value in pairs {
      ["70"] = 70, ["21.0"] = 21.0, ["true"] = true, ["false"] = false, ON = "ON", ["007"] = "007",
      ['"70"'] = "70", ['""'] = "", ["9007199254740993"] = 9007199254740993, null = bysant.null,
    } do
      local wanted = parse("d/set/a/b/c", payload)
      assert.same({ path = "a.b", kind = "write", body = { c = value } }, wanted)
      assert.equal(math.type(value), math.type(wanted.body.c))
    end
    assert.same({ path = "", kind = "write", body = { top = 1 } }, parse("d/set/top", "1"))
  end)

  it("takes null for a member that is left out", function()
    assert.same({ path = "a", kind = "either" }, parse("d/command", '{"path": "a", "body": null, "ttl": null, "key": null}'))
  end)

  it("is refused with its cause", function()
    for _, case in ipairs {
      { "d/set/a", "", "there is no value" }, { "d/set", "1", "path in the topic" },
      { "d/set/a//b", "1", "path in the topic" }, { "d/set/5%", "1", "path in the topic" },
      { "%zz/command", "{}", "device's level" }, { "/command", "{}", "device's level" },
      { "d/command", "[]", "a command is as" }, { "d/command", "false", "a command is as" },
      { "d/command", "{}", "needs a 'path'" }, { "d/command", '{"path": 5}', "'path' must be a string" },
      { "d/command", '{"path": "a", "body": [1]}', "'body' must be an object" },
      { "d/command", '{"path": "a", "ttl": 0}', "'ttl' must be" },
      { "d/command", '{"path": "a", "key": 5}', "'key' must be" },
      { "d/command", '{"path": "a", "bdy": {}}', "did you mean 'body'" },
    } do
      local wanted, problem = parse(case[1], case[2])
      assert.is_nil(wanted)
      assert.matches(case[3], problem, 1, true)
    end
    assert.is_nil((parse("d/set/a", '{"half": ')))
  end)
end)
