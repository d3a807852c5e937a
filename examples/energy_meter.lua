-- A single-phase energy meter on RS-485, reported to a server.
-- Usage: m2m run energy_meter.lua [-- ADDRESS SERVER]

local m2m    = require "m2m"
local m3da   = require "m2m.m3da"
local modbus = require "m2m.modbus"

local address = arg[1] or "serial:///dev/ttyUSB0?baud=9600"
local map = arg[0]:gsub("%.lua$", ".csv")

local tree = m2m.tree()
assert(modbus.mirror(tree, assert(modbus.connect(address)), { path = "meter", device = 1, map = map }))

local uplink = assert(m3da.uplink(tree, { server = arg[2] or "tcp://127.0.0.1", id = "meter-1" }))
uplink:report("meter.active_power", { deadband = 50 })
uplink:report("meter.voltage", { window = 900, align = true, aggregate = "time_mean" })
uplink:report("meter.import_energy", { period = 900 })

m2m.run()
