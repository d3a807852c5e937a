-- Reports on the Linux machine that it runs on, and raises an alarm when memory stays short.
-- Usage: m2m run host_monitor.lua [-- SERVER [LISTEN]]

local m2m      = require "m2m"
local m3da     = require "m2m.m3da"
local marathon = require "m2m.marathon"

local server, listen = ...

local function read(path)
  local file <close> = assert(io.open(path))
  return file:read "a"
end

local function first_number(path)
  return function() return tonumber(read(path):match "%S+") end
end

local function memory_used()
  local text = read "/proc/meminfo"
  return 100 * (1 - text:match "MemAvailable: +(%d+)" / text:match "MemTotal: +(%d+)")
end

local function received()
  local total = 0
  for name, bytes in read "/proc/net/dev":gmatch "(%S+): *(%d+)" do
    if name ~= "lo" then total = total + tonumber(bytes) end
  end
  return total
end

local tree = m2m.tree {
  ["host.load"]     = { type = "f32", get = first_number "/proc/loadavg" },
  ["host.uptime"]   = { type = "f64", unit = "s", get = first_number "/proc/uptime" },
  ["host.memory"]   = { type = "f32", unit = "%", get = memory_used },
  ["host.received"] = { type = "i64", unit = "B", get = received },
  ["alarms.memory.raised"] = { value = false, persist = true },
}

assert(marathon.serve(tree, {
  listen = listen, exchange = { [100] = "host.load", [101] = "host.memory", [102] = "host.uptime" },
}))

local uplink = assert(m3da.uplink(tree, {
  server = server or "tcp://127.0.0.1", id = read "/proc/sys/kernel/hostname":match "%S+",
  when_full = "drop_oldest", policies = { default = { latency = 300, onboot = 1 } },
}))

uplink:report("host", {
  period = 5, window = 60, precision = 0.1,
  aggregate = { load = { "mean", "max" }, memory = "max", uptime = "last", received = "last" },
})

local function alarm(is_raised)
  return function(used)
    uplink:push("alarms.memory", { raised = is_raised, used = used }, { policy = "now" })
  end
end
tree:watch("host.memory", alarm(true), {
  period = 5, above = 90, hysteresis = 5, hold = 60, state = "alarms.memory.raised", on_clear = alarm(false),
})

m2m.run()
