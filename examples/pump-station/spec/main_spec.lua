-- Run these with `m2m test pump-station`. They need no equipment and no server.

local assert = require "luassert"
local busted = require "busted"
local test = require "m2m.test"

local describe, it = busted.describe, busted.it
local before_each, after_each = busted.before_each, busted.after_each

local APPLICATION = debug.getinfo(1, "S").source:match "^@(.-)[^/]*$" .. ".."
local LINE = "serial:///dev/ttyUSB0"

-- The equipment's registers are written out again here, so that a slip in the station's maps fails a test.
local DRIVE = { level = { input = 0, scale = 0.1 }, run = { coil = 10 } }
local METER = {
  voltage = { input = 0, type = "f32" }, current = { input = 6, type = "f32" },
  power = { input = 12, type = "f32" }, energy = { input = 72, type = "f32" },
}

describe("the pump station", function()
  local station, drive, meter

  local function start(drive_options)
    station = test.load(APPLICATION)
    meter = station:modbus(LINE, {
      device = 1, map = METER, values = { voltage = 230, current = 4, power = 900, energy = 12 },
    })
    drive = station:modbus(LINE, drive_options)
    station:advance(30)
  end

  local function start_again(drive_options)
    station:close()
    start(drive_options)
  end

  local function runs_at(level)
    drive:set("level", level)
    station:advance(30)
    return drive:get "run"
  end

  local function last(path)
    local bodies = station:delivered(path)
    return bodies[#bodies]
  end

  before_each(function() start { device = 2, map = DRIVE, values = { level = 50 } } end)
  after_each(function() station:close() end)

  it("fills the tank from 20% to 80%", function()
    assert.is_false(runs_at(20))
    assert.is_true(runs_at(19))
    assert.is_true(runs_at(79))
    assert.is_false(runs_at(80))
    assert.is_false(runs_at(21))
  end)

  it("follows new setpoints at once, and refuses a start above the stop", function()
    assert(station:command("set.start", 60))
    assert.is_true(runs_at(50))
    assert(station:command("set", { start = 10, stop = 40 }))
    assert.is_false(runs_at(50))
    assert.matches("start must be below stop", (select(2, station:command("set.start", 45))))
  end)

  it("goes on filling after a restart, and stops if the tank filled meanwhile", function()
    assert.is_true(runs_at(10))
    assert.is_true(runs_at(50))
    drive:set("run", false)
    station:restart()
    assert.is_true(runs_at(50))
    drive:set("level", 98)
    station:restart()
    assert.is_false(runs_at(98))
  end)

  it("stops a pump that it did not start", function()
    drive:set("run", true)
    assert.is_false(runs_at(50))
    start_again { device = 2, map = DRIVE, values = { level = 90, run = true } }
    assert.is_false(drive:get "run")
  end)

  it("stops the pump while the level cannot be read", function()
    assert.is_true(runs_at(10))
    drive:set_exceptions("level", { read = 4 })
    assert.is_false(runs_at(10))
    drive:set_exceptions("level", {})
    assert.is_true(runs_at(10))
  end)

  it("keeps trying to stop a drive that refuses", function()
    assert.is_true(runs_at(10))
    drive:set_exceptions("run", { write = 6 })
    assert.is_true(runs_at(90))
    drive:set_exceptions("run", {})
    assert.is_false(runs_at(90))
  end)

  it("stops the pump once a silent drive is back with a full tank", function()
    assert.is_true(runs_at(10))
    drive:set_online(false)
    assert.is_true(runs_at(90))
    drive:set_online(true)
    assert.is_false(runs_at(90))
  end)

  it("raises the alarm over 95%, and clears it even after a restart", function()
    runs_at(96)
    assert.is_true(last("alarm").high)
    station:restart()
    runs_at(94)
    assert.is_true(last("alarm").high)
    runs_at(90)
    assert.is_false(last("alarm").high)
  end)

  it("counts the hours that the pump runs, through a restart", function()
    runs_at(10)
    station:advance(3600)
    station:restart()
    station:advance(1800)
    runs_at(90)
    station:advance(7200)
    assert.near(1.5, last("pump").hours, 0.025)
  end)

  it("reports the meter each quarter of an hour, through a day with no server", function()
    station:set_online(false)
    local before = #station:delivered "meter"
    station:advance(86400)
    station:set_online(true)
    assert.equal(before + 96, #station:delivered "meter")
    local mean = last "meter"
    assert.same({ 230, 4, 900, 12 }, { mean.voltage, mean.current, mean.active_power, mean.import_energy })
  end)

  it("is healthy only while both devices answer", function()
    assert.is_true(station.tree:get "@sys.healthy")
    meter:set_online(false)
    station:advance(30)
    assert.is_false(station.tree:get "@sys.healthy")
    meter:set_online(true)
    station:advance(60)
    assert.is_true(station.tree:get "@sys.healthy")
  end)

  it("is not healthy with a wrong device id", function()
    start_again { device = 3, map = DRIVE }
    assert.is_false(station.tree:get "@sys.healthy")
  end)

  it("is not healthy while the meter refuses one of its addresses", function()
    meter:set_exceptions("current", { read = 2 })
    station:advance(30)
    assert.is_false(station.tree:get "@sys.healthy")
  end)

  it("is not healthy with one wrong address", function()
    start_again { device = 2, map = { level = { input = 1 }, run = DRIVE.run } }
    assert.is_false(station.tree:get "drive.stale")
    assert.is_false(station.tree:get "@sys.healthy")
  end)
end)
