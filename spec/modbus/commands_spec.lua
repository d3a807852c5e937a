local devices = require "spec.modbus.devices"
local peers = require "spec.modbus.peers"
local process = require "spec.support.process"
local raw = require "spec.support.raw"
local support = require "spec.support"
local text = require "m2m.base.text"

local bytes, rtu, tcp = require("spec.support.data").unhex, devices.rtu, devices.tcp

local MAP = [[
Name;Function;Address;Type;Unit;R/W;Max;Order
Line voltage;4;0;U16;0,1V;R;;
Speed;3;2;U16;0,1 Hz;RW;50;
Total;3;4;Float;;RW;;cdab
Run;1;0;;;RW;;
Odd one;3;9;BCD;;;;
]]

local function modbus(...)
  return process.m2m("modbus", ...):wait()
end

local function simulate(...)
  local device = process.m2m("modbus", "simulate", ...)
  return device:await("err", "listening on (%S+)\n"), device
end

describe("m2m modbus", function()
  it("simulates, writes and reads a map on a serial line, and goes on without a row that it cannot use", function()
    local map, near, far = support.file("map.csv", MAP), peers.cable()
    local _, device = simulate("serial://" .. far, "--map", map, "--device", "3", "Line voltage=230.1")
    local line = "serial://" .. near
    assert.equal(0, modbus("write", line, "--map", map, "--device", "3", "speed=42,5", "total=230.1", "run=on"))
    local status, out, err = modbus("read", line, "--map", map, "--device", "3")
    assert.same({ 0, "line_voltage\t230.1\tV\nspeed\t42.5\tHz\ntotal\t230.1\nrun\ttrue\n" }, { status, out })
    assert.matches("^m2m: .*map.csv:6: .*BCD.*; the row is left out\n$", err)
    assert.equal("speed\t42.5\ntotal\t230.1\nrun\ttrue\n", device.out)
    assert.equal(1, modbus("read", line, "--map", map, "--device", "3", "--strict"))
    assert.same({ 0, "3\tanswers with illegal data address (exception 2)\n", "" },
      { modbus("scan", line, "--first", "3", "--last", "4", "--timeout", "0.5") })
  end)

  it("shows the raw words beside each reading of them", function()
    local line, address = devices.on_tcp()
    line:add(1, { registers = { [4] = 0x199a, [5] = 0x4366 } })
    local _, out = modbus("read", address, "--map", support.file("map.csv", MAP), "--raw", "total")
    assert.matches("^total\t230.1\t\t199A 4366\n\tabcd\t.*\n"
      .. "\tcdab\tu32 1130764698\ti32 1130764698\tf32 230.1\n\tbadc\t.*\n\tdcba", out)
    _, out = modbus("read", address, "--holding", "0x4", "--count", "2", "--raw")
    assert.matches("^4\t6554\t\t199A 4366\n.*f32 230.1\n.*\n5\t17254\t\t4366\n\tabcd\tu16 17254\ti16 17254\n\tbadc\tu16 26179",
      out)
    assert.equal(0, modbus("write", address, "--holding", "4", "0xffff", "7"))
    assert.same({ 0, '{"name":"4","value":65535}\n{"name":"5","value":7}\n', "" },
      { modbus("read", address, "--holding", "4", "--count", "2", "--json") })
  end)

  it("prints what it can read, says why it cannot read the rest, and fails", function()
    local line, address = devices.on_tcp()
    local map = support.file("map.csv", "name,holding\na,0\nb,1\nc,2\n")
    line:add(1, { refuse = function(_, first, count) return first <= 1 and first + count > 1 and 2 end })
    local status, out, err = modbus("read", address, "--map", map)
    assert.same({ 1, "a\t0\nc\t2\n" }, { status, out })
    assert.matches("^m2m: b: .*illegal data address", err)
    assert.same({ 1, "", ("m2m: no answer from device 9 on %s\n"):format(address) },
      { modbus("read", address, "--map", map, "--device", "9", "--timeout", "0.02") })
    assert.matches("connection refused", select(3, modbus("scan", raw.vacant_address())))
  end)

  it("sends nothing if any value is wrong", function()
    local line, address = devices.on_tcp()
    local map, device = support.file("map.csv", MAP), line:add(1)
    for change, problem in pairs {
      ["speed=50.1"] = "speed must be at most 50", ["speed=-1"] = "cannot hold -1", ["speed=fast"] = "cannot hold 'fast'",
      ["line_voltage=1"] = "read-only", ["sped=1"] = "did you mean 'speed'", speed = "is not NAME=VALUE",
    } do
      local status, _, err = modbus("write", address, "--map", map, "run=1", change)
      assert.equal(2, status)
      assert.matches(problem, err, 1, true)
    end
    assert.same({}, device.asked)
  end)

  for file, case in pairs {
    ["Eastron_SDM120.csv"] = { "frequency", "49.98", "Hz", 22 }, ["Eastron_SDM630.csv"] = { "l1_import_kwh", "12.5", "kWh", 85 },
    ["Fronius_TS100A.csv"] = { "voltage", "230.1", "V", 14 },
    ["Solis_S5_EH1P_6K_2020.csv"] = { "grid_port_power", "-1500", "W", 403 },
  } do
    local map = (os.getenv "M2M_VECTORS" or "../shared/vectors") .. "/../modbus/" .. file
    local test = require("luv").fs_stat(map) and it or pending
    test("reads every value of " .. file .. " from its simulator", function()
      local address = simulate("tcp://127.0.0.1:0", "--map", map, case[1] .. "=" .. case[2])
      local status, out, err = modbus("read", address, "--map", map)
      assert.same({ 0, "", case[4] }, { status, err, (select(2, out:gsub("\n", ""))) })
      assert.matches("\n" .. table.concat(case, "\t", 1, 3) .. "\n", "\n" .. out, 1, true)
    end)
  end
end)

describe("m2m decode modbus", function()
  local function meanings(capture)
    local status, out = process.m2m("decode", "modbus", "--hex", support.file("capture", text.hex(capture))):wait()
    local lines = {}
    for line in out:gmatch "[^\n]+" do lines[#lines + 1] = not line:find "CRC, which" and line:sub(38):match "%S.*" or nil end
    return status, lines
  end

  it("pairs answers with their requests over TCP", function()
    local capture = tcp(1, 7, bytes "01 0013 0003") .. tcp(2, 7, bytes "10 0001 0002 04 000a 0102") .. tcp(2, 7, "\x90\2")
      .. tcp(1, 7, bytes "01 01 05")
    assert.same({ 0, {
      "transaction 1, device 7", "request: read coils 19 to 21", "transaction 2, device 7",
      "request: write holding registers 1 to 2: 10 258", "transaction 2, device 7",
      "answer: cannot write holding registers 1 to 2: illegal data address (exception 2)", "transaction 1, device 7",
      "answer: coils 19 to 21: 1 0 1",
    } }, { meanings(capture) })
    assert.equal(1, (meanings(capture:sub(1, -2))))
  end)

  it("finds RTU frames among noise, also of a function that it does not know", function()
    local write = rtu(1, bytes "06 0001 0003")
    assert.same({ 1, {
      "error: noise, or a frame that is cut short or has a wrong CRC", "device 1", "request: write holding register 1: 3",
      "device 1", "answer: done: write holding register 1", "device 1", "request: run function 43 with the data 0E0100",
      "device 2", "answer: input registers: 42",
    } }, { meanings("\xff" .. write .. write .. rtu(1, bytes "2b 0e 01 00") .. rtu(2, bytes "04 02 002a")) })
  end)
end)
