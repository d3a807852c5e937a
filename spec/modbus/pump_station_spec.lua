-- examples/pump-station: its own tests, and the station itself between pymodbus and a fleet server.

local fleets = require "spec.support.fleet"
local http = require "spec.support.http"
local m2m = require "m2m"
local peers = require "spec.modbus.peers"
local process = require "spec.support.process"
local support = require "spec.support"
local updates = require "spec.support.updates"

local STATION, ID, PASSWORD = "examples/pump-station", "north-1", "wet feet"
local DEVICE = "/devices/" .. ID

-- A tank at 50%, and 230.1 V. The energy is 12 kWh at the address that the map has, and 34 kWh at the next.
local REGISTERS = { "2:0=500", "1:0=0x4366", "1:1=0x199a", "1:72=0x4140", "1:73=0", "1:74=0x4208", "1:75=0" }

local function replace(text, old, new)
  local first, last = text:find(old, 1, true)
  return text:sub(1, assert(first, old) - 1) .. new .. text:sub(last + 1)
end

--- As `support.eventually`, at a pace that leaves the processor to the server that is asked.
local function poll(condition)
  return support.eventually(function()
    m2m.sleep(0.02)
    return condition()
  end, 20)
end

describe("the pump station of the examples", function()
  it("passes its own tests", function()
    local status, out = process.m2m("test", STATION):wait()
    assert.equal(0, status, out)
    assert.matches("%d%d successes / 0 failures / 0 errors / 0 pending", out)
  end)

  it("has under 80 lines of Lua, and no luv", function()
    local source = ""
    for path, text in pairs(updates.contents(STATION)) do
      if path:find "%.lua$" then source = source .. text end
    end
    assert.matches("tree:watch", source)
    assert.is_true(select(2, source:gsub("\n", "")) < 80)
    assert.is_nil(source:find "luv")
  end)

  it("reports, follows setpoints, keeps an update that works and rolls back one with a wrong address", function()
    local near, far = peers.cable()
    local equipment = peers.pymodbus("serve", "serial", far, table.unpack(REGISTERS))
    local fleet, signer = fleets.start { "--password", PASSWORD }, updates.signer()
    equipment:await("out", "\n")
    local agent = process.start {
      process.M2M, "run", STATION, "--update-key", signer.key_file, "--trial", "0.25",
      "--", "serial://" .. near .. "?baud=19200", fleet.m3da, ID, env = { STATION_PASSWORD = PASSWORD },
    }

    local function call(method, target, body)
      local status, answer, _, text = http.call(fleet.http:gsub("/$", ""), method, "/api/v1" .. target, body)
      assert(status < 300 or status == 404, text)
      return answer
    end
    local function await_value(path, value)
      poll(function()
        local items = call("GET", DEVICE .. "/values?prefix=" .. path).items
        return items and items[1] and items[1].value == value
      end)
    end
    local function command(body) call("POST", DEVICE .. "/commands", body) end
    -- The meter's own report takes a quarter of an hour.
    local function await_energy(value)
      command { path = "@sys.commands.ReadNode", body = { ["1"] = "meter" } }
      await_value("meter.import_energy", value)
    end
    local function run_pump_once()
      local seen = #equipment.out
      command { path = "set", body = { start = 60, stop = 80 } }
      await_value("drive.run", true)
      command { path = "set", body = { start = 10, stop = 40 } }
      await_value("drive.run", false)
      equipment:await("out", "2:coil 10=0\n$")
      assert.matches("2:coil 10=1\n", equipment.out:sub(seen + 1))
    end
    local function deploy(version, files)
      local package = support.folder() .. "/station.m2u"
      assert.equal(0, (process.m2m("sign", updates.folder(files), "--key", signer.secret_file, "--version", version,
        "--output", package):wait()))
      local _, base64 = process.start { "base64", "--wrap=0", package, env = { LD_PRELOAD = false } }:wait()
      local update = call("POST", "/updates", { package = base64, devices = { ID } })
      return poll(function()
        local device = call("GET", "/updates/" .. update.id).devices[1]
        return (device.state == "confirmed" or device.state == "rolled_back" or device.state == "failed") and device
      end)
    end

    await_value("drive.level", 50)
    await_energy(12)
    await_value("meter.voltage", 230.1)
    run_pump_once()

    local files = updates.contents(STATION)
    files["meter.csv"] = replace(files["meter.csv"], "30073", "30075")
    local outcome = deploy("2", files)
    assert.equal("confirmed", outcome.state, outcome.reason)
    await_energy(34)

    files["main.lua"] = replace(files["main.lua"], "input = 0", "input = 500")
    outcome = deploy("3", files)
    assert.equal("rolled_back", outcome.state)
    assert.matches("drive.level cannot be read", outcome.reason, 1, true)
    await_value("drive.level", 50)
    await_value("@sys.update.installed", 2)
    run_pump_once()
    assert.equal(0, (agent:stop()))
  end)
end)
