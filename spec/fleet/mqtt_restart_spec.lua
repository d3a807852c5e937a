local bridges = require "spec.support.bridge"
local files = require "spec.support.text_files"
local fleets = require "spec.support.fleet"
local http = require "spec.support.http"
local mosquitto = require "spec.support.mosquitto"
local support = require "spec.support"

local function metric(address, name)
  return tonumber(select(2, http.call(address, "GET", "/metrics")):match("\nm2m_fleet_mqtt_" .. name .. " (%d+)"))
end

local function await_metric(address, name, value)
  support.eventually(function() return metric(address, name) == value end)
end

describe("what the MQTT bridge owes its broker", function()
  it("survives a kill while the broker is down, and shows in the metrics", function()
    local broker = mosquitto.start()
    local server, listener = fleets.start { "--mqtt", broker.address }, broker:subscribe "m2m/devices/#"
    fleets.report(server, "gone", "m", { v = 1 })
    listener:expect("gone/presence", "online")
    await_metric(server.http, "lag_readings", 0)
    assert.equal(1, metric(server.http, "connected"))
    broker.process:stop "sigterm"
    await_metric(server.http, "connected", 0)
    assert.equal(204, (http.call(server.http, "DELETE", "/api/v1/devices/gone")))
    local _, command = http.call(server.http, "POST", "/api/v1/devices/away/commands", { path = "purge" })
    http.call(server.http, "DELETE", "/api/v1/commands/" .. command.id)
    assert.equal(2, metric(server.http, "lag_messages"))
    assert.is_true(fleets.report(server, "other", "m", { a = 1, b = 2 }) and metric(server.http, "lag_readings") >= 2)
    server:stop "sigkill"

    listener.process:stop "sigkill"
    listener = broker:start():subscribe "m2m/devices/#"
    listener:expect("gone/presence", "online")
    server = fleets.start { "--mqtt", broker.address, "--db", server.db }
    listener:expect("gone/presence", "")
    listener:expect("away/outcome", { id = command.id, state = "failed", reason = "cancelled" })
    await_metric(server.http, "lag_messages", 0)
    assert.equal(1, #listener:received "away/outcome")
  end)

  it("includes removals made with no bridge running, unless the device has come back", function()
    local broker, fleet = mosquitto.start(), fleets.open()
    local listener, bridge = broker:subscribe "m2m/devices/+/presence", bridges.connect(fleet, broker.address)
    for _, id in ipairs { "back", "gone" } do
      fleets.post(fleet, id, {})
      listener:expect(id, "online")
    end
    bridge:close()
    assert(fleet:remove_device "back" and fleet:remove_device "gone" and fleet:set_credentials("back", { password = "p" }))
    bridges.connect(fleet, broker.address)
    listener:expect("gone", "")
    listener:expect("back", "offline")
    assert.same({ "online", "offline" }, listener:payloads "back")
    await_metric(http.serve(fleet).address, "lag_messages", 0)
  end)
end)

describe("the broker's settings in the docs", function()
  it("let 3,000 commands that came at once all arrive", function()
    local broker, fleet, lines = mosquitto.new(), fleets.open(), {}
    local settings = files.read("docs/fleet-mqtt.md"):match "```conf\n(.-)```"
    broker.config = support.file("mosquitto.conf", (files.read(broker.config):gsub("max_queued_messages %d+\n", settings)))
    local bridge = bridges.connect(fleet, broker:start().address)
    bridge:close()
    for i = 1, 1000 do lines[i] = i end
    for i = 1, 3 do broker:publish_lines(("m2m/devices/d%d/set/a/b"):format(i), lines) end
    bridges.connect(fleet, broker.address)
    support.eventually(function() return (fleet:device "d3" or {}).commands_waiting == 1000 end, 30)
    assert.same({ 1000, 1000 }, { fleet:device "d1".commands_waiting, fleet:device "d2".commands_waiting })
  end)
end)
