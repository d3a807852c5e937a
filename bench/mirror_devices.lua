-- The devices of the mirror benchmark: m2m run mirror_devices.lua -- COUNT
-- Each has a loopback address of its own, and all have the port that is printed.

local m2m = require "m2m"
local marathon = require "m2m.marathon"

local port = "0"
for number = 1, tonumber((...)) do
  local polls = 0
  local function count_poll()
    polls = polls + 1
    return polls
  end
  port = assert(marathon.serve(m2m.tree(), {
    listen = ("udp://127.1.%d.%d:%s"):format(number // 200, number % 200 + 1, port),
    exchange = { [100] = { value = number }, [101] = { get = count_poll }, [102] = { value = 21.5 } },
  })).address:match "%d+$"
end
print(port)
