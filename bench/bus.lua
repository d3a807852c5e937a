-- MMP messages with their outcome, beside Mosquitto at QoS 1 under the same load.

local harness = require "bench.harness"

-- Senders, what each keeps in flight, and messages in a round.
local LOADS = { { 1, 64, 100000 }, { 50, 8, 100000 }, { 1, 1, 10000 }, { 50, 1, 50000 }, { 500, 1, 50000 } }

local folder <close> = harness.folder()
local port = harness.vacant_port()
assert(assert(io.open(folder.path .. "/mosquitto.conf", "w")):write(([[
listener %d 127.0.0.1
allow_anonymous true
persistence false
set_tcp_nodelay true
max_inflight_messages 0
max_queued_messages 0
connection_messages false
]]):format(port))):close()

local mosquitto <close> =
  harness.start(("env PATH=$PATH:/usr/sbin mosquitto -c '%s/mosquitto.conf' 2>&1"):format(folder.path))
repeat until assert(mosquitto.pipe:read "l", "Mosquitto did not start"):find "running"
local broker <close> = harness.start(harness.M2M .. " mmp broker --listen tcp://127.0.0.1:0 2>&1")

---@param protocol "mmp"|"mqtt"
---@param load integer[]
---@param tails number[] gets each round's 99th percentile
---@return fun(): number messages a second
local function rate(protocol, load, tails)
  local command = ("'%s/bench/bus_load' %s %s %s"):format(
    harness.BUILD, protocol, protocol == "mqtt" and port or broker.line:match "%d+$", table.concat(load, " "))
  return function()
    local per_second, tail = harness.output(command):match "(%S+) (%S+)"
    tails[#tails + 1] = tonumber(tail)
    return tonumber(per_second)
  end
end

for _, load in ipairs(LOADS) do
  local our_tails, their_tails = {}, {}
  local ours, theirs = harness.medians { rate("mmp", load, our_tails), rate("mqtt", load, their_tails) }
  local work = ("MMP, %d sending, %d in flight each"):format(load[1], load[2])
  harness.report(work, ours, "Mosquitto", theirs, "/s")
  ours, theirs = harness.median(our_tails), harness.median(their_tails)
  harness.report("  its 99th percentile", ours, "Mosquitto", theirs, "us")
end
