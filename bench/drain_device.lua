-- The device of bench/drain.lua. It takes a server and a count, and ends once that backlog has been accepted.

local m2m = require "m2m"
local m3da = require "m2m.m3da"

local MIDNIGHT = 1900022400

local uplink = assert(m3da.uplink(m2m.tree(), { server = arg[1], id = "pump-17", password = "secret" }))
math.randomseed(1)
for n = 1, tonumber(arg[2]) do
  assert(uplink:push("pump", {
    timestamp = MIDNIGHT + 60 * n, n = n, level = math.random(0, 1000) / 10, flow = math.random(0, 400) / 10,
    current = math.random(0, 2000) / 100, running = math.random(2) == 1,
  }))
end
print "stored"
assert(uplink:flush())
uplink:close()
