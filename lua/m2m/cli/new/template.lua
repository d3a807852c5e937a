-- The files of a new application.

local MAIN = [[
-- Reports this machine's load, and an alarm while that is high. Replace it with your own logic.
--
--   m2m test                               runs spec/ on a simulated clock
--   m2m run . -- tcp://127.0.0.1 device-1  runs it, with a server's address and the device's id

local m2m = require "m2m"
local m3da = require "m2m.m3da"
local sensor = require "sensor"

local tree = m2m.tree {
  ["sensor.load"] = { type = "f64", stale_after = 30 },
  ["set.limit"] = { value = 4.0, min = 0, writable = "authenticated", persist = true },
  ["alarm.high"] = { value = false, persist = true },
}

m2m.every(10, function()
  local reading, problem = sensor.read()
  if not reading then return m2m.log.warn("cannot read the sensor: %s", problem) end
  tree:set("sensor.load", reading)
  tree:set("alarm.high", reading > tree:get "set.limit")
end)

local uplink = assert(m3da.uplink(tree, { server = arg[1] or "tcp://127.0.0.1", id = arg[2] or "device-1" }))
uplink:report("sensor", { period = 300 })
uplink:report "alarm"
]]

local SENSOR = [[
-- The sensor is a module of its own, so that a test can put another in its place.

local sensor = {}

function sensor.read()
  local file <close>, problem = io.open "/proc/loadavg"
  if not file then return nil, problem end
  return file:read "n"
end

return sensor
]]

local SPEC = [[
local assert = require "luassert"
local test = require "m2m.test"

-- The folder above this file's, wherever the tests are run from.
local APPLICATION = debug.getinfo(1, "S").source:match "^@(.-)[^/]*$" .. ".."

describe("the application", function()
  local simulation, reading

  before_each(function()
    reading = 1.0
    local sensor = { read = function() return reading, "no answer" end }
    simulation = test.load(APPLICATION, { modules = { sensor = sensor } })
  end)

  after_each(function() simulation:close() end)

  it("reports the load every five minutes", function()
    simulation:advance(3600)
    local records = simulation:records "sensor"
    assert.equal(12, #records)
    assert.equal(1.0, records[12].load)
  end)

  it("raises the alarm above an operator's limit, which outlasts a restart", function()
    assert(simulation:command("set", { limit = 2 }))
    simulation:restart()
    reading = 3.0
    simulation:advance(10)
    assert.is_true(simulation.tree:get "alarm.high")
  end)

  it("reports a gap, and not the last value, when the sensor dies", function()
    simulation:advance(300)
    reading = nil
    simulation:advance(3600)
    local records = simulation:records "sensor"
    assert.equal(2, #records)
    assert.equal(require("m2m").null, records[2].load)
  end)

  it("delivers the alarm after an outage", function()
    simulation:set_online(false)
    reading = 9.0
    simulation:advance(60)
    assert.equal(1, #simulation:delivered "alarm")
    simulation:set_online(true)
    assert.is_true(simulation:delivered("alarm")[2].high)
  end)
end)
]]

local EDITOR = [[
{
  "runtime.version": "Lua 5.4",
  "workspace.library": [%s],
  "diagnostics.globals": ["describe", "it", "before_each", "after_each", "setup", "teardown", "pending"]
}
]]

---@param types string the folder of the definitions for editors
---@return {name: string, text: string}[]
return function(types)
  return {
    { name = "main.lua", text = MAIN }, { name = "sensor.lua", text = SENSOR },
    { name = "spec/main_spec.lua", text = SPEC },
    { name = ".luarc.json", text = EDITOR:format(require("m2m.json").encode(types)) },
  }
end
