local Commands = require "m2m.fleet.bridge.commands"
local Future = require "m2m.loop.future"
local Topics = require "m2m.fleet.bridge.topics"
local bridges = require "spec.support.bridge"
local fleets = require "spec.support.fleet"
local m2m = require "m2m"
local mosquitto = require "spec.support.mosquitto"
local support = require "spec.support"

local COMMAND, OUTCOME = "m2m/devices/b/command", "^m2m/devices/b/outcome$"
local PURGE = '{"path": "boiler.purge", "body": {"seconds": 5}, "key": "k1"}'

describe("the MQTT bridge's commands", function()
  local fleet, broker, listener, bridge, tree, purges

  before_each(function()
    purges = {}
    tree = m2m.tree {
      ["boiler.setpoint"] = { type = "f32", value = 60, writable = true, max = 90 },
      ["boiler.mode"] = { value = "OFF", writable = true },
      ["boiler.purge"] = { command = function(args)
        purges[#purges + 1] = args.seconds or "default"
        return "purged"
      end },
    }
    fleet, broker = fleets.open(), mosquitto.start()
    listener = broker:subscribe "m2m/devices/+/outcome"
    local uplink = fleets.device(fleet, "b", tree)
    assert(uplink:push("boiler", { on = true }) and uplink:flush(10))
    bridge = bridges.connect(fleet, broker.address)
  end)

  it("run, and their outcome goes out", function()
    broker:publish(COMMAND, PURGE)
    listener:expect(OUTCOME, { key = "k1", path = "boiler.purge", state = "done", result = "purged" })
    broker:publish(COMMAND, '{"path": "boiler.purge", "key": "k2"}')
    listener:expect(OUTCOME, { key = "k2", state = "done" })
    assert.same({ 5, "default" }, purges)
  end)

  it("write a plain value, and tell why the device would not", function()
    broker:publish("m2m/devices/b/set/boiler/mode", "ON")
    broker:publish("m2m/devices/b/set/boiler/setpoint", "70.5")
    broker:publish("m2m/devices/b/set/boiler/setpoint", "500")
    assert.matches("90", listener:expect(OUTCOME, { state = "failed" }).reason)
    assert.same({ "ON", 70.5 }, { tree:get "boiler.mode", tree:get "boiler.setpoint" })
  end)

  it("are refused if `set` names a command, or `command` what is none", function()
    for _, case in ipairs {
      { "m2m/devices/b/set/boiler/purge", "3", "boiler.purge is a command" },
      { "m2m/devices/b/set/boiler/purge/seconds", "3", "boiler.purge.seconds does not exist" },
      { COMMAND, '{"path": "boiler.purge.x", "body": {"seconds": 3}}', "boiler.purge.x does not exist" },
      { COMMAND, '{"path": "boiler"}', "'boiler' is a branch" },
    } do
      broker:publish(case[1], case[2])
      listener:expect(OUTCOME, { state = "failed", reason = case[3] })
    end
    assert.same({}, purges)
  end)

  it("write on `command` too, with a body or a value", function()
    broker:publish(COMMAND, '{"path": "boiler", "body": {"setpoint": 70}}')
    broker:publish(COMMAND, '{"path": "boiler.mode", "value": "ON", "key": "last"}')
    listener:expect(OUTCOME, { key = "last", state = "done" })
    assert.same({ "ON", 70 }, { tree:get "boiler.mode", tree:get "boiler.setpoint" })
  end)

  it("run in the order that they were published", function()
    local lines = {}
    for n = 1, 60 do lines[n] = ('{"path": "boiler.purge", "body": {"seconds": %d}}'):format(n) end
    broker:publish_lines(COMMAND, lines)
    support.eventually(function() return #purges == 60 end)
    assert.same(support.range(1, 60), purges)
  end)

  it("run once for a key, and a repeat hears the state", function()
    broker:publish(COMMAND, PURGE)
    local first = listener:expect(OUTCOME, { state = "done" })
    local heard = #listener:received(OUTCOME)
    broker:publish(COMMAND, PURGE)
    assert.same(first, listener:await(OUTCOME, heard + 1)[heard + 1])
    broker:publish(COMMAND, (PURGE:gsub("5", "6")))
    listener:expect(OUTCOME, { state = "refused", code = "conflict", key = "k1" })
    assert.same({ 5 }, purges)
  end)

  it("never run if retained: live, in an outage, or from before a subscription", function()
    broker:publish(COMMAND, PURGE, "-r")
    listener:expect(OUTCOME, { state = "refused", code = "retained", key = "k1" })
    bridge:close()
    broker:publish("m2m/devices/b/set/boiler/mode", "ON", "-r")
    bridges.connect(fleet, broker.address)
    listener:expect(OUTCOME, { code = "retained", topic = "m2m/devices/b/set/boiler/mode" })
    bridges.connect(fleet, broker.address, "--mqtt-client-id", "new")
    broker:publish(COMMAND, "bad")
    assert.equal("invalid", listener:await(OUTCOME, 4)[4].code)
    assert.same({}, (fleet:commands "b"))
  end)

  it("are refused with the cause if bad or too large, and the next one runs", function()
    broker:publish(COMMAND, '{"path": ')
    broker:publish(COMMAND, '{"path": "boiler.purge", "ttl": "soon", "key": "k0"}')
    broker:publish(COMMAND, "\xFF\0")
    broker:publish(COMMAND, PURGE .. (" "):rep(65537 - #PURGE))
    broker:publish(COMMAND, (" "):rep(2 << 20))
    broker:publish(COMMAND, PURGE .. (" "):rep(65536 - #PURGE))
    listener:expect(OUTCOME, { state = "done" })
    local outcomes = listener:payloads(OUTCOME)
    for i, code in ipairs { "invalid", "invalid", "invalid", "too_large" } do
      assert.same({ "refused", code, COMMAND }, { outcomes[i].state, outcomes[i].code, outcomes[i].topic })
    end
    assert.same({ "k0", "'ttl' must be a number of seconds above 0" }, { outcomes[2].key, outcomes[2].reason })
    assert.same({ 5 }, purges)
  end)

  it("reach a device whose id is escaped", function()
    local other = m2m.tree { ["a.level"] = { value = 0, writable = true } }
    local uplink = fleets.device(fleet, "a/+", other, { name = "other" })
    assert(uplink:push("a", { on = true }) and uplink:flush(10))
    broker:publish("m2m/devices/a%2F%2B/set/a/level", "3")
    listener:expect("^m2m/devices/a%%2F%%2B/outcome$", { device = "a/+", state = "done" })
    assert.equal(3, other:get "a.level")
  end)

  it("stay with the broker until they are stored", function()
    local reached = false
    function fleet.send()
      reached = true
      Future.new():wait(60)
    end
    broker:publish("m2m/devices/b/set/boiler/mode", "ON")
    support.eventually(function() return reached end)
    fleets.report(fleet, "other", "meter", { n = 1 })
    support.idle_with(broker.process.pid)
    bridge:close()
    fleet.send = nil
    bridges.connect(fleet, broker.address)
    listener:expect(OUTCOME, { state = "done" })
    assert.equal(1, #fleet:commands "b")
  end)

  it("come again once a full disk has room", function()
    function fleet.send() return nil, "the disk is full", "disk_full" end
    broker:publish(COMMAND, PURGE)
    bridges.await_log "cannot store a command: the disk is full"
    fleet.send = nil
    listener:expect(OUTCOME, { state = "done" })
    assert.same({ 5 }, purges)
  end)
end)

describe("the rate of commands over MQTT", function()
  it("has a burst, then a steady share, and the rest are refused", function()
    support.freeze()
    local taken, refusals = 0, {}
    local fleet, news = {}, { has = function() return true end }
    function fleet.send()
      taken = taken + 1
      return { id = taken }
    end
    function news.put(_, item) refusals[#refusals + 1] = item.payload end
    local commands = Commands.new(fleet, Topics.new "m2m", news)
    local function offer(count)
      for _ = 1, count do commands:take_all { { topic = "m2m/devices/b/set/a", payload = "1" } } end
    end
    offer(10002)
    assert.same({ 10000, 2 }, { taken, #refusals })
    assert.matches('"state":"refused","code":"limit"', refusals[1], 1, true)
    support.advance(0.5)
    offer(501)
    assert.same({ 10500, 3 }, { taken, #refusals })
  end)
end)
