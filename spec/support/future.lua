-- Runs a device with the system's clock set past what 32 bits hold, by libfaketime.

local building = require "spec.support.building"
local busted = require "busted"
local support = require "spec.support"

local assert = busted.assert

-- One is past the signed range, and one past the unsigned.
local future = { YEARS = { 2040, 2112 }, PROBE = "ls /usr/lib/*/faketime/libfaketime.so.1" }

--- The first of January of each, by `date -u +%s`.
future.STARTS = { [2040] = 2208988800, [2112] = 4481049600 }

local LEAP_DAY_AT_NOON = 59 * 86400 + 12 * 3600

local DEVICE = [[
  local m2m, m3da = require "m2m", require "m2m.m3da"
  local server = assert(m3da.listen("tcp://127.0.0.1:0", {
    credentials = function() return { password = "secret" } end,
    on_message = function(message) print(message.body.timestamp or table.concat(message.body.timestamps, "\n")) end,
  }))
  local uplink = assert(m3da.uplink(m2m.tree {}, { server = server.address, id = "d", password = "secret", compact = true }))
  for n = 1, 20 do assert(uplink:push("m", { n = n })) end
  assert(uplink:flush(60))
  m2m.log.info("next %d", require("m2m.loop.cron").check("cron", "line", "0 12 29 2 *"):next(os.time()))
  m2m.stop()]]

--- What to put before a command, in a shell.
function future.in_year(year)
  return ("TZ=UTC FAKETIME='@%d-01-01 00:00:00' FAKETIME_DONT_FAKE_MONOTONIC=1 LD_PRELOAD=$(%s) "):format(year, future.PROBE)
end

--- Asserts that the log, cron and the records that go through the outbox all have the right time.
function future.check(year, m2m, env)
  local command = ("%s%s run --time-limit 60 %s"):format(future.in_year(year), m2m, support.file("device.lua", DEVICE))
  local out, err = building.shell(command, nil, env)
  assert.matches(("%d%%-01%%-01T00:%%d%%d:%%d%%dZ INFO  next %d\n"):format(year, future.STARTS[year] + LEAP_DAY_AT_NOON), err)
  assert.equal(20, select(2, out:gsub("\n", "")))
  for timestamp in out:gmatch "%S+" do assert.near(future.STARTS[year] + 100, math.tointeger(timestamp), 100) end
end

return future
