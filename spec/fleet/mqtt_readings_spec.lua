local bridges = require "spec.support.bridge"
local fleets = require "spec.support.fleet"
local mosquitto = require "spec.support.mosquitto"
local support = require "spec.support"

local BOOKMARK = "mqtt m2m-fleet-m2m"

describe("the MQTT bridge's readings", function()
  local fleet, broker, listener, bridge

  local function connect(options, ...)
    fleet, broker = fleets.open(), mosquitto.start(options)
    listener = broker:subscribe()
    bridge = bridges.connect(fleet, broker.address, ...)
  end

  local function push(uplink, first, last)
    for n = first, last do assert(uplink:push("meter", { n = n })) end
    assert(uplink:flush(20))
  end

  it("are exact JSON on a topic for each device and path", function()
    connect(nil, "--mqtt-prefix", "site/a")
    local body = { timestamp = 1790000000, big = (1 << 53) + 1, sum = 0.1 + 0.2, nan = 0 / 0, raw = "\xFF" }
    fleets.report(fleet, "b-17", "boiler.flue", body)
    listener:await("/values/", 4)
    local function payload(key)
      return listener:received("^site/a/devices/b%-17/values/boiler/flue/" .. key .. "$")[1].payload
    end
    assert.matches('^{"device":"b%-17","path":"boiler.flue.big","time":1790000000,'
      .. '"value":9007199254740993,"cursor":%d}$', payload "big")
    assert.matches('"value":0.30000000000000004,', payload "sum", 1, true)
    assert.matches('"value":"NaN",', payload "nan", 1, true)
    assert.matches('"value":{"hex":"FF"},', payload "raw", 1, true)
  end)

  it("come once and in order, and then nothing more is written", function()
    connect()
    local uplink = fleets.device(fleet, "d")
    push(uplink, 1, 1000)
    local readings = listener:await("/values/meter/n$", 1000)
    assert.same(support.range(1, 1000), bridges.values(readings))
    bridges.hurry(function() return fleet:bookmark(BOOKMARK) == tostring(fleet:feed_end()) end)
    local saves, heard = spy.on(fleet, "set_bookmark"), #listener:received ""
    for _ = 1, 4 do
      support.advance(6)
      support.idle_with(broker.process.pid)
    end
    assert.spy(saves).was_not_called()
    -- Whatever else the bridge has published comes before this.
    assert(uplink:push("last", { n = 0 }) and uplink:flush(20))
    listener:await "/values/last/n$"
    assert.equal(heard + 1, #listener:received "")
    assert.equal(1000 + 1, #listener:received "/values/")
  end)

  it("start after the history, and go on from where they were", function()
    fleet, broker = fleets.open(), mosquitto.start()
    listener = broker:subscribe()
    local uplink = fleets.device(fleet, "d")
    push(uplink, 1, 3)
    bridge = bridges.connect(fleet, broker.address)
    push(uplink, 4, 6)
    listener:await("/values/", 3)
    support.eventually(function() return bridge.bookmark.cursor == fleet:feed_end() end)
    bridge:close()
    listener:expect("^m2m/status$", "offline")
    push(uplink, 7, 9)
    bridges.connect(fleet, broker.address)
    assert.same(support.range(4, 9), bridges.values(listener:await("/values/", 6)))
    assert.same({ "online", "offline", "online" }, listener:payloads "^m2m/status$")
  end)

  it("stay text in topics, whatever the device calls itself", function()
    connect()
    local ids = { "victim/set/valve", "victim/command", "+", "#", "$SYS", "a\0b", "\xFF", "\u{FFFF}\u{85}" }
    for _, id in ipairs(ids) do fleets.report(fleet, id, "x", { ["+/#"] = 1 }) end
    fleets.report(fleet, "deep", ("a."):rep(250) .. "a", { z = 1 })
    listener:await("/values/", #ids + 1)
    assert.equal(#ids, #listener:received "^m2m/devices/[^/+#$]+/values/x/%%2B%%2F%%23$")
    assert.same({}, listener:received "^m2m/devices/victim/")
    assert.same({}, listener:received "^m2m/notices")
    assert.not_matches("MQTT", support.take_log())
  end)

  for cause, options in pairs {
    ["the limit is 2000"] = { extra = "max_packet_size 2000" },
    ["packet too large"] = { extra = "message_size_limit 2000" },
    ["not authorized"] = { acl = "topic readwrite m2m/#\ntopic deny m2m/devices/d/values/meter/big" },
  } do
    it("go on past one that is refused with: " .. cause, function()
      connect(options)
      local uplink = fleets.device(fleet, "d")
      assert(uplink:push("meter", { n = 1 }))
      assert(uplink:push("meter", { big = ("x"):rep(3000) }))
      push(uplink, 2, 3)
      assert.same({ 1, 2, 3 }, bridges.values(listener:await("/values/", 3)))
      local notice = listener:expect("^m2m/notices$", { type = "skipped", device = "d", path = "meter.big" })
      -- After 2.0.11, libmosquitto takes the code for "packet too large" as a breach of the protocol.
      local reason = notice.reason:lower():gsub("^the broker hangs up on it$", "packet too large")
      assert.matches(cause, reason, 1, true)
      assert.equal(2, notice.cursor)
      bridges.hurry(function() return fleet:bookmark(BOOKMARK) == "4" end)
    end)
  end

  it("are not skipped by a user who may publish nothing", function()
    fleet, broker = fleets.open(), mosquitto.start { acl = "topic read m2m/#" }
    bridges.start(fleet, broker.address)
    fleets.report(fleet, "d", "meter", { n = 1 })
    bridges.await_log "cannot publish on m2m/status: the broker refused: not authorized"
    -- Three more hold a whole connection that began with the reading stored, even if the log is one behind.
    local function connections() return select(2, broker.process.err:gsub("New client connected", "")) end
    local before = connections()
    bridges.hurry(function() return connections() >= before + 3 end)
    support.run_for(2)
    assert.equal("0", fleet:bookmark(BOOKMARK))
  end)

  it("say how many were removed before they could leave", function()
    connect()
    bridge:close()
    for n, id in ipairs { "kept", "gone", "kept", "gone", "kept", "gone" } do
      fleets.report(fleet, id, "meter", { n = n })
    end
    assert(fleet:remove_device "gone")
    bridges.connect(fleet, broker.address)
    assert.same({ 1, 3, 5 }, bridges.values(listener:await("/values/", 3)))
    assert.same({
      { type = "missed", count = 2, from = 2, to = 4 }, { type = "missed", count = 1, from = 6, to = 6 },
    }, listener:await("^m2m/notices$", 2))
    bridges.hurry(function() return fleet:bookmark(BOOKMARK) == "6" end)
  end)

  it("say so when retention has overtaken them", function()
    fleet, broker = fleets.open { retention = 3600 }, mosquitto.start()
    listener = broker:subscribe()
    bridges.connect(fleet, broker.address):close()
    for n = 1, 3 do fleets.report(fleet, "d", "meter", { n = n, timestamp = os.time() - 7200 }) end
    fleets.report(fleet, "d", "meter", { n = 4 })
    support.advance(61)
    support.eventually(function() return #fleet:feed(0, 10) == 1 end)
    bridges.connect(fleet, broker.address)
    assert.same({ 4 }, bridges.values(listener:await "/values/"))
    assert.same({ { type = "missed", count = 3, from = 1, to = 3 } }, listener:payloads "^m2m/notices$")
  end)

  it("come with each device's presence, retained", function()
    connect()
    local uplink = fleets.device(fleet, "d")
    push(uplink, 1, 1)
    listener:expect("^m2m/devices/d/presence$", "online")
    push(uplink, 2, 2)
    uplink:close()
    assert.same({ "online", "offline" }, listener:await("/presence$", 2))
    assert.same({ "offline" }, broker:subscribe():await "/presence$")
    assert(fleet:remove_device "d")
    listener:expect("/presence$", "")
  end)
end)
