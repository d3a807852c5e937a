-- A MarathonTP-to-M3DA gateway. It mirrors a device into its tree and reports that to a server,
-- whose writes to `device.*` go through to the device.
--
--   m2m check examples/boiler.lua --csv > boiler.csv
--   m2m run examples/gateway.lua -- udp://127.0.0.1:8384 boiler.csv tcp://127.0.0.1:44900

local m2m = require "m2m"
local m3da = require "m2m.m3da"
local marathon = require "m2m.marathon"

local device, exchange_list, server, period = ...
assert(server, "usage: m2m run gateway.lua -- DEVICE EXCHANGE.csv SERVER [SECONDS]")
period = tonumber(period) or 10

local tree = m2m.tree()
local client = assert(marathon.connect(device))
assert(marathon.mirror(tree, client, { path = "device", exchange = exchange_list, period = period / 2 }))

local uplink = assert(m3da.uplink(tree, { server = server, id = "gateway" }))

-- Stale values are left out of a branch, so a silent device is reported as just `stale = true`.
local function report() uplink:push("device", tree:get "device") end
m2m.every(period, report)
tree:watch("device.stale", report)

m2m.run()
