local fleets = require "spec.support.fleet"
local http = require "spec.support.http"
local m2m = require "m2m"
local raw = require "spec.support.raw"
local support = require "spec.support"

describe("the Java server's routes", function()
  local fleet, api

  local function call(...)
    return http.call(api.address, ...)
  end

  local function text_of(target)
    return (select(4, call("GET", target)))
  end

  before_each(function()
    fleet = fleets.open()
    api = http.serve(fleet)
  end)

  it("list who has sent data, and who has commands waiting", function()
    assert.equal('{"in":[],"out":[]}\n', text_of "/clients")
    fleets.report(fleet, "talker", "s", { v = 1 })
    local tasks = {}
    for i = 1, 300 do tasks[i] = m2m.spawn(fleet.send, fleet, ("away%03d"):format(i), "s", { v = 1 }) end
    for _, task in ipairs(tasks) do assert(task:join()) end
    local lists = select(2, call("GET", "/clients/?_=123"))
    assert.same({ { "talker" }, 300, "away300" }, { lists["in"], #lists.out, lists.out[300] })
  end)

  it("give recent values, newest first, one entry a value", function()
    assert.equal("{}\n", text_of "/clients/d/data")
    local device = raw.connect(fleet.addresses[1])
    device:send_envelope { header = { id = "d" }, messages = {
      { path = "@sys.foo", body = { bar = { 1, "two" }, timestamp = { 1361975530, 1361975531.25 } } },
      { path = "many", body = { n = support.range(1, 15), timestamp = support.range(1, 15) } },
    } }
    device:take_envelope()
    local data = select(2, call("GET", "/clients/d/data"))
    assert.same({ { timestamp = "1361975531250", value = { "two" } }, { timestamp = "1361975530000", value = { 1 } } },
      data["@sys.foo.bar"])
    assert.same({ 10, { 15 }, { 6 } }, { #data["many.n"], data["many.n"][1].value, data["many.n"][10].value })
  end)

  it("make one Message of the settings of one path, with any Content-Type or none", function()
    local settings = [[{"settings": [{"key": "a.b.x", "value": 1}, {"key": "c.y", "value": false},
      {"key": "a.b.z", "value": "text"}, {"key": "c.gone", "value": null}]}]]
    assert.same({ 200, "" }, { table.unpack({ call("POST", "/clients/d/data", settings) }, 1, 2) })
    local form = { ["Content-Type"] = "application/x-www-form-urlencoded" }
    assert.equal(200, (call("POST", "/clients/e/data", settings, form)))
    local device = raw.connect(fleet.addresses[1])
    device:send_envelope { header = { id = "d" }, messages = {} }
    local messages = device:take_envelope().messages
    assert.same({ 2, "a.b", { x = 1, z = "text" }, "c", { y = false, gone = m2m.null } },
      { #messages, messages[1].path, messages[1].body, messages[2].path, messages[2].body })
  end)

  it("queue nothing if any setting is bad", function()
    for setting, cause in pairs {
      ['{"key": "nodot", "value": 1}'] = "'nodot'", ['{"key": "a b.c", "value": 1}'] = "'a b.c' must be",
      ['{"key": "a.b"}'] = "item 2: the field 'value' is missing", ["{"] = "bad JSON",
    } do
      local status, body = call("POST", "/clients/d/data", ('{"settings": [{"key": "ok.v", "value": 1}, %s]}'):format(setting))
      assert.equal(400, status)
      assert.matches(cause, body.error, 1, true)
    end
    assert.equal('{"in":[],"out":[]}\n', text_of "/clients")
  end)

  it("set a device's security", function()
    for i, case in ipairs {
      { "HMAC_MD5", "NONE", "hmac-md5" }, { "HMAC_SHA1", "AES_CTR_128", "hmac-sha1", "aes-ctr-128" },
      { "HMAC_SHA1", "AES_CTR_256", "hmac-sha1", "aes-ctr-256" }, { "HMAC_MD5", "AES_CBC_128", "hmac-md5", "aes-cbc-128" },
      { "HMAC_SHA1", "AES_CBC_256", "hmac-sha1", "aes-cbc-256" },
    } do
      local id, security = "d" .. i, { authentication = case[1], encryption = case[2], password = "pw" }
      assert.equal(200, (call("POST", "/clients/" .. id .. "/security", security)))
      fleets.device(fleet, id, nil, { password = "pw", auth = case[3], cipher = case[4] })
      fleets.report(fleet, id, "s", { v = 1 })
      assert.same({ "password", case[3] }, { fleet:device(id).security.kind, fleet:device(id).security.auth })
    end
    assert.equal(200, (call("POST", "/clients/d1/security", { authentication = "NONE", encryption = "NONE", password = "" })))
    assert.equal("none", fleet:device("d1").security.kind)
    for _, security in ipairs {
      { authentication = "HMAC_SHA1" }, { authentication = "NONE", encryption = "AES_CBC_128", password = "pw" },
      { authentication = "hmac-sha1", password = "pw" }, { password = "pw" },
    } do
      assert.equal(400, (call("POST", "/clients/d2/security", security)))
    end
  end)
end)
