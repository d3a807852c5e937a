-- A pump station. A drive fills a tank between two setpoints, and a meter shares its RS-485 line.
-- Usage: STATION_PASSWORD=secret m2m run pump-station [-- LINE SERVER ID]
-- Give the drive a cut-out of its own: no script can stop a pump that it cannot reach.

local m2m, m3da, modbus = require "m2m", require "m2m.m3da", require "m2m.modbus"

local line   = arg[1] or "serial:///dev/ttyUSB0?baud=19200"
local server = arg[2] or "tcp://127.0.0.1"
local id     = arg[3] or "station-1"

local function setpoint(percent)
  return { value = percent, unit = "%", min = 0, max = 100, writable = "authenticated", persist = true }
end

local tree = m2m.tree {
  ["set.start"]   = setpoint(20.0),
  ["set.stop"]    = setpoint(80.0),
  ["set.high"]    = setpoint(95.0),
  ["pump.wanted"] = { value = false, persist = true },
  ["pump.hours"]  = { value = 0.0, unit = "h", persist = true },
  ["alarm.high"]  = { value = false, persist = true },
}
tree:validate("set", function(set)
  if set.start >= set.stop then return nil, "start must be below stop" end
end)

local bus = assert(modbus.connect(line))
assert(modbus.mirror(tree, bus, { path = "meter", device = 1, map = "meter.csv", strict = true }))
assert(modbus.mirror(tree, bus, { path = "drive", device = 2, map = {
  level = { input = 0, scale = 0.1, unit = "%" },
  run   = { coil = 10 },
} }))

-- The pump runs from set.start up to set.stop, also across a restart, and never without a level.
local function start() tree:set("drive.run", true) end
local function stop() tree:set("drive.run", false) end
tree:watch("drive.level", start, {
  below = "set.start", clear = "set.stop", state = "pump.wanted", on_clear = stop, on_stale = stop,
})

-- Nothing else would stop a pump that was left running, or was started at the drive.
tree:watch("drive.run", function(is_running)
  if is_running and not tree:get "pump.wanted" then stop() end
end)

tree:watch("drive.level", function(level) m2m.log.warn("the tank is %g%% full", level) end, {
  above = "set.high", hysteresis = 2, hold = 10, state = "alarm.high",
})

-- Run-hours count in hundredths, so the flash is written at most once in 36 s.
m2m.every(36, function()
  if tree:get "drive.run" then tree:set("pump.hours", tree:get "pump.hours" + 0.01) end
end)

local password = os.getenv "STATION_PASSWORD"
local uplink = assert(m3da.uplink(tree, { server = server, id = id, password = password }))
uplink:report "set"
uplink:report("alarm", { policy = "now" })
uplink:report("drive", { deadband = 1 })
uplink:report("pump.hours", { period = 900, on_change = true, precision = 0.01 })
uplink:report("meter", { window = 900, align = true, aggregate = "time_mean" })

-- An update stays only if it reads every value: a device with one wrong address still gives the rest.
local unread = {}
for _, device in ipairs { "meter", "drive" } do
  tree:watch(device, function(_, path) unread[path] = nil end, {
    on_stale = function(_, path) unread[path] = path .. " cannot be read" end,
  })
  m2m.health(function() return not tree:get(device .. ".stale"), "the " .. device .. " does not answer" end)
end
m2m.health(function() return next(unread) == nil, unread[next(unread)] end)
