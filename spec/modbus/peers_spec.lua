-- Both ends against mbpoll, which is libmodbus, and against pymodbus.

local m2m = require "m2m"
local modbus = require "m2m.modbus"
local peers = require "spec.modbus.peers"
local support = require "spec.support"

local function serve(kind)
  local tree = m2m.tree {
    setpoint = { value = 0.0, writable = true, max = 100 }, flow = { value = 0.0, writable = true },
    a = { value = false, writable = true }, b = { value = false, writable = true }, level = 42, door = true,
  }
  local near, far
  if kind == "serial" then near, far = peers.cable() end
  local server = assert(modbus.serve(tree, {
    listen = near and "serial://" .. near .. "?baud=19200" or "tcp://127.0.0.1:0", framing = kind == "rtu" and "rtu" or nil,
    map = {
      setpoint = { holding = 0, scale = 0.1 }, flow = { holding = 1, type = "f32" }, a = { coil = 0 }, b = { coil = 1 },
      level = { input = 0 }, door = { discrete = 0 },
    },
  }))
  return tree, far or server.address:match "%d+$"
end

describe("our Modbus server", function()
  for _, kind in ipairs { "tcp", "serial" } do
    it("serves mbpoll over " .. kind, function()
      local tree, place = serve(kind)
      local target = kind == "tcp" and "-p " .. place .. " 127.0.0.1" or "-m rtu -b 19200 -P none " .. place
      local function run(options, values)
        local status, out, err = peers.mbpoll(("%s %s %s"):format(options, target, values or ""))
        return status == 0 and table.concat({ out:match "%[%d+%]:%s+(%S+)" }) or err
      end
      for options, values in pairs { ["-r 0"] = "215", ["-t 4:float -B -r 1"] = "230.1", ["-t 0 -r 0"] = "0 1" } do
        assert.equal("", run(options, values))
      end
      assert.equal("", run("-t 0 -r 0", "1"))
      assert.same({ setpoint = 21.5, flow = 230.1, a = true, b = true, level = 42, door = true }, tree:get "")
      assert.same({ "230.1", "42", "1", "1" }, { run "-t 4:float -B -r 1", run "-t 3 -r 0", run "-t 0 -r 1", run "-t 1 -r 0" })
      assert.matches("Illegal data value", run("-r 0", "1001"))
      assert.matches("Illegal data address", run "-r 9")
    end)
  end

  for _, kind in ipairs { "tcp", "rtu", "serial" } do
    it("serves pymodbus over " .. kind, function()
      local tree, place = serve(kind)
      local status, out, err = peers.pymodbus("ask", kind, place):wait()
      local setpoint = kind == "tcp" and 214 or 215
      assert.same({ 0, ("[%d, 17254, 6554] [42] [True, True] [True] 3 2\n"):format(setpoint) }, { status, out }, err)
      assert.same({ setpoint / 10, 230.1 }, { tree:get "setpoint", tree:get "flow" })
    end)
  end
end)

describe("our Modbus client", function()
  for _, kind in ipairs { "tcp", "rtu", "serial" } do
    it("reads, writes and mirrors pymodbus over " .. kind, function()
      local near, far
      if kind == "serial" then near, far = peers.cable() end
      local address = peers.pymodbus("serve", kind, far or "0", "10=0x4366", "11=0x199a"):await("out", "(.*)\n")
      local client = assert(modbus.connect(near and "serial://" .. near .. "?baud=19200" or address, {
        framing = kind == "rtu" and "rtu" or nil, timeout = 5,
      }))
      assert.same(support.range(100, 224), client:read { device = 2, input = 100, count = 125 })
      assert.same({ true, false, true }, client:read { discrete = 0, count = 3 })
      assert(client:write { coil = 1, values = { true, false, true } })
      assert.matches("illegal data address", support.fails("exception", client:read { holding = 399, count = 2 }))
      local tree = m2m.tree()
      assert(modbus.mirror(tree, client, { path = "d", period = 0.01, map = {
        volts = { holding = 10, type = "f32" }, speed = { holding = 20, scale = 0.1 }, flag = { holding = 21, bit = 1 },
        last = { holding = 399 }, beyond = { holding = 400 }, run = { coil = 0 }, pump = { coil = 3 },
      } }))
      support.eventually(function() return not tree:get "d.stale" end)
      assert.same({ volts = 230.1, speed = 2.0, flag = false, last = 399, run = false, pump = true, stale = false }, tree:get "d")
      assert(tree:set("d.volts", 0.5) and tree:set("d.speed", 42.5) and tree:set("d.flag", true) and tree:set("d.run", true))
      assert.same({ 0x3f00, 0 }, client:read { holding = 10, count = 2 })
      assert.same({ { 425, 23 }, { true } }, { client:read { holding = 20, count = 2 }, client:read { coil = 0 } })
    end)
  end
end)
