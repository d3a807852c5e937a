-- The time and the bytes that a backlog takes at 9,600 bit/s, with a round trip of 0.5 s and a cut each
-- minute. Its peer is the same backlog on a clean link, and the time that those bytes take at that rate.
-- Bytes are counted above TCP, both ways. It runs in real time, for about three minutes.

local Relay = require "bench.relay"
local harness = require "bench.harness"
local m2m = require "m2m"
local m3da = require "m2m.m3da"
local tcp = require "m2m.net.transports.tcp"

local READINGS, RATE = 6000, 9600 / 8

---@param link bench.RelayOptions
---@return number seconds
---@return integer bytes
local function drain(link)
  local folder <close> = harness.folder()
  local count = 0
  local server <close> = assert(m3da.listen("tcp://127.0.0.1:0", {
    credentials = { ["pump-17"] = { password = "secret" } },
    on_message = function(message)
      count = count + 1
      if message.body.n ~= count then error "a reading is missing, or has come twice" end
    end,
  }))
  local relay <close> = Relay.open(tcp, server.address, link)
  local command = "%s run bench/drain_device.lua --state '%s' -- %s %d"
  local _ <close> = harness.start(command:format(harness.M2M, folder.path, relay.address, READINGS))
  local began = m2m.now()
  while count < READINGS do
    assert(m2m.now() - began < 900, "the backlog did not drain")
    m2m.sleep(0.05)
  end
  return m2m.now() - began, relay.up + relay.down
end

local _, clean = drain {}
local seconds, bytes = drain { rate = RATE, delay = 0.25, lifetime = 60 }
harness.report("A backlog at 9,600 bit/s, cut each minute", seconds, "the link", clean / RATE, "s")
harness.report("  its bytes", bytes, "no cuts", clean, "B")
