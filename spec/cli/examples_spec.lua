-- The example devices, as they are. main_job_spec.lua has the boiler.

local collector = require "spec.support.collector"
local marathon = require "m2m.marathon"
local process = require "spec.support.process"
local raw = require "spec.support.raw"
local support = require "spec.support"

describe("the example", function()
  it("host monitor serves and reports what /proc says", function()
    local server, socket = collector(), raw.udp()
    require("m2m.loop.resources").close_handle(socket.handle)
    local agent = process.m2m("run", "examples/host_monitor.lua", "--", server.address, socket.address)
    local message = support.eventually(function() return server.messages[1] end)
    local uptime = tonumber(io.lines("/proc/uptime")():match "%S+")
    assert.same({ "host", require("luv").os_gethostname() }, { message.path, message.device })
    assert.near(uptime, message.body.uptime, 20)
    assert.is_true(message.body.memory > 0 and message.body.memory < 100 and message.body["load.max"] >= 0)
    assert.near(uptime, assert(assert(marathon.connect(socket.address)):read { 102 })[102], 20)
    assert.same({ 0, "", "" }, { agent:stop() })
  end)

  it("meter reports over signed UDP, and keeps its valve shut through a kill", function()
    local server = collector("udp://127.0.0.1:0", { credentials = { ["meter-4711"] = "secret" } })
    local function start()
      return process.start { process.M2M, "run", "examples/meter.lua", "--", server.address, env = { METER_PASSWORD = "secret" } }
    end
    local agent = start()
    assert.equal(0, support.eventually(function() return server.messages[1] end).body.litres)
    assert(server:send("meter-4711", "valve", { open = false }):wait(10))
    assert.equal("", select(3, agent:stop "sigkill"))
    start()
    assert(server:send("meter-4711", "@sys.commands.ReadNode", { "valve" }):wait(20))
    local valves = {}
    for _, message in ipairs(server.messages) do valves[#valves + 1] = message.body.open end
    assert.same({ false }, valves)
  end)
end)
