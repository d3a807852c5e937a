-- The device of the MarathonTP benchmark: m2m run marathon_device.lua -- stored|handlers [PASSWORD]

local m2m = require "m2m"
local marathon = require "m2m.marathon"

local kind, password = ...
local tree, exchange = m2m.tree(), {}
for index = 100, 199 do
  local value = index * 37 % 1000 / 10 + 0.05
  local function get() return value end
  exchange[index] = "sensor" .. index
  tree:define(exchange[index], { type = "f32", value = value, get = kind == "handlers" and get or nil })
end
local options = { listen = "udp://127.0.0.1:0", exchange = exchange, password = password }
print(assert(marathon.serve(tree, options)).address)
