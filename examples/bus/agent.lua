-- One device as three programs. This agent runs the bus, mounts the other two, and serves their
-- variables over MarathonTP and M3DA. Those two can stop and start again while it runs.
--
--   m2m run examples/bus/agent.lua -- unix:///tmp/bus udp://127.0.0.1:8384 tcp://127.0.0.1:44900
--   m2m run examples/bus/heater.lua -- unix:///tmp/bus
--   make build/examples/fan && build/examples/fan /tmp/bus

local m2m = require "m2m"
local m3da = require "m2m.m3da"
local marathon = require "m2m.marathon"
local mmp = require "m2m.mmp"

local bus_address, listen, server = ...
assert(server, "usage: m2m run agent.lua -- BUS LISTEN SERVER")

assert(mmp.broker { listen = bus_address })
local bus = assert(mmp.connect(bus_address, { name = "agent", host = "device" }))

local tree = m2m.tree()
mmp.mount(tree, "heater", bus, "heater")
mmp.mount(tree, "fan", bus, "fan")

local exchange = { [100] = "heater.setpoint", [101] = "fan.speed" }
assert(marathon.serve(tree, { listen = listen, exchange = exchange }))

local uplink = assert(m3da.uplink(tree, { server = server, id = "split-device" }))
tree:watch("heater.setpoint", function(value) uplink:push("heater", { setpoint = value }) end)
m2m.every(60, function() uplink:push("device", tree:get "") end)

m2m.run()
