-- Modbus under `m2m run` and `m2m check`.

local Agent = require "spec.support.agent"
local collector = require "spec.support.collector"
local devices = require "spec.modbus.devices"
local m2m = require "m2m"
local marathon = require "m2m.marathon"
local modbus = require "m2m.modbus"
local peers = require "spec.modbus.peers"
local process = require "spec.support.process"
local raw = require "spec.support.raw"
local support = require "spec.support"

local GATEWAY = [[
  local modbus = require "m2m.modbus"
  tree = m2m.tree { version = %d }
  assert(modbus.mirror(tree, assert(modbus.connect "serial://%s"), { path = "d", period = 0.01, map = { x = { input = 7 } } }))
  assert(modbus.serve(tree, { listen = "%s", map = { version = { input = 0 }, ["d.x"] = { input = 1 } } }))
  print "ready" io.stdout:flush()
]]

describe("a script that uses Modbus", function()
  it("keeps its line and its masters through reloads, and has them back from one that fails", function()
    local path, address = support.folder() .. "/line", raw.vacant_address()
    devices.on_pty(path):add(1)
    local agent = Agent.start(GATEWAY:format(1, path, address))
    agent:await("out", "ready")
    local master = raw.connect(address)
    local function await_version(version)
      support.eventually(function()
        master:send(devices.tcp(1, 1, "\4\0\0\0\2"))
        return master:take(function(buffer) return #buffer >= 9 and buffer or nil, #buffer + 1 end):sub(8)
          == string.pack(">BBI2I2", 4, 4, version, 7)
      end)
    end
    await_version(1)
    for version = 2, 4 do
      assert.equal(0, (agent:reload(GATEWAY:format(version, path, address))))
      await_version(version)
    end
    assert.equal(1, (agent:reload(GATEWAY:format(5, path, address) .. "error 'no'")))
    await_version(4)
    assert.equal(0, (agent:reload "m2m.every(60, print)"))
    master:await_end()
    support.eventually(function() return modbus.connect("serial://" .. path) end)
  end)

  it("is checked with nothing opened", function()
    local script = support.file("gateway.lua", Agent.MODULES .. GATEWAY:format(1, "/dev/none", raw.listen().address))
    local status, out, err = process.m2m("check", script):wait()
    assert.same({ 0, "ready\n" }, { status, err })
    assert.matches("\nd.x +u16 ", out)
  end)

  it("turns MarathonTP into Modbus", function()
    local far = m2m.tree { heat = { type = "f32", value = 60, max = 90, writable = true } }
    local device = assert(marathon.serve(far, { listen = "udp://127.0.0.1:0", exchange = { [100] = "heat" } }))
    local tree = m2m.tree()
    assert(marathon.mirror(tree, marathon.connect(device.address), {
      path = "b", exchange = { [100] = "heat" }, writable = true,
    }))
    local server = assert(modbus.serve(tree, {
      listen = "tcp://127.0.0.1:0", map = { ["b.heat"] = { holding = 0, scale = 0.1 } },
    }))
    local plc = modbus.connect(server.address, { timeout = 5 })
    assert.same({ 600 }, support.eventually(function() return plc:read { holding = 0 } end))
    assert(plc:write { holding = 0, values = { 725 } })
    assert.equal(3, select(4, plc:write { holding = 0, values = { 901 } }))
    assert.equal(72.5, far:get "heat")
  end)

  it("is the energy meter of the examples, which reports pymodbus's registers", function()
    local server, near, far = collector(), peers.cable()
    peers.pymodbus("serve", "serial", far, "12=0x44bb", "13=0x8ccd"):await("out", "\n")
    local agent = process.m2m("run", "examples/energy_meter.lua", "--", "serial://" .. near .. "?baud=19200", server.address)
    assert.equal(1500.4, support.eventually(function()
      for _, message in ipairs(server.messages) do
        if message.body.active_power then return message.body.active_power end
      end
    end))
    assert.same({ 0, "", "" }, { agent:stop() })
  end)
end)

describe("a script that reads no equipment", function()
  it("loads none of the modules for it", function()
    local agent = Agent.start [[
      local tree = m2m.tree { x = 1 }
      assert(marathon.serve(tree, { listen = "udp://127.0.0.1:0", exchange = { [100] = "x" } }))
      m2m.after(0, function()
        local names = { io.lines("/proc/self/maps", "a")():match "libcurl" }
        for name in pairs(package.loaded) do names[#names + 1] = name end
        print(" " .. table.concat(names, " ") .. " ") io.stdout:flush()
      end)
    ]]
    local loaded = agent:await("out", ".*\n")
    assert.matches(" m2m.marathon.server ", loaded, 1, true)
    for name in ("modbus json http process net%s loop.queue loop.mutex"):gmatch "%S+" do
      assert.is_nil(loaded:match(" m2m." .. name), name)
    end
    assert.is_nil(loaded:match "libcurl")
  end)
end)
