-- A water meter on a link where each byte is paid for. It reads every 15 minutes and sends once a
-- night, over UDP, so an idle link costs nothing. Only a leak is worth a packet of its own.
-- Usage: m2m run meter.lua [-- SERVER], with $METER_PASSWORD set to sign and encrypt.

local m2m  = require "m2m"
local m3da = require "m2m.m3da"

local tree = m2m.tree {
  ["meter.litres"] = { type = "i64", unit = "L", value = 0, persist = true },
  ["meter.flow"]   = { type = "f32", unit = "L/min", stale_after = 180 },
  ["meter.leaks"]  = { value = false, persist = true },
  ["valve.open"]   = { value = true, writable = "authenticated", persist = true },
}

local uplink = assert(m3da.uplink(tree, {
  server = ... or "udp://127.0.0.1", id = "meter-4711", password = os.getenv "METER_PASSWORD",
  durability = "full", compact = true, max_backoff = 3600,
  policies = { default = { cron = "17 3 * * *", onboot = 1 } },
}))

-- Stands in for a pulse counter.
local function count_pulses() return tree:get "valve.open" and math.random(0, 3) or 0 end

m2m.every(60, function()
  local litres = count_pulses()
  tree:set("meter.flow", litres)
  tree:set("meter.litres", tree:get "meter.litres" + litres)
end)

uplink:report("meter.litres", { period = 900 })

-- Water that never stops for two hours. The alarm ends with a flow of 0, even after a restart.
local function tell(flow) return uplink:push("alarms.leak", { flow = flow }, { policy = "now" }) end
tree:watch("meter.flow", tell, { above = 0, hold = 7200, state = "meter.leaks", on_clear = tell })

m2m.run()
