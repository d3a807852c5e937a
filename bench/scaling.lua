-- Time and memory for each unit of work, at one size and at ten times that. Other benchmarks have rows of
-- this kind for timers, pushes, the bus and the fleet's history.

local bysant = require "m2m.bysant"
local harness = require "bench.harness"
local m2m = require "m2m"
local marathon = require "m2m.marathon"
local xtea = require "m2m.xtea"

---Gives a function that does the work for so many units, and checks it.
---@alias bench.Work fun(units: integer): fun()

---@param units integer
---@return number[]
local function draw_column(units)
  local column = {}
  for i = 1, units do column[i] = math.random(0, 100000) / 100 end
  return column
end

---@type bench.Work
local function round_trip(units)
  local column = draw_column(units)
  return function()
    local decoded = bysant.decode(bysant.encode(column))
    assert(#decoded == units and decoded[units] == column[units], "Bysant gave a wrong value")
  end
end

---@type bench.Work
local function encrypt(units)
  local random = require("m2m.loop.random").bytes
  local cipher, plain = xtea.new(random(16)), random(8 * units)
  return function()
    local encrypted = cipher:encrypt(plain)
    assert(cipher:decrypt(encrypted:sub(-8)) == plain:sub(-8), "XTEA gave wrong bytes")
  end
end

---@type bench.Work
local function serve(units)
  local values = draw_column(units)
  return function()
    local leaves, exchange = {}, {}
    for i, value in ipairs(values) do
      exchange[99 + i] = ("branch%d.leaf%d"):format(i % 50, i)
      leaves[exchange[99 + i]] = value
    end
    local server <close> =
      assert(marathon.serve(m2m.tree(leaves), { listen = "udp://127.0.0.1:0", exchange = exchange }))
    local client <close> = assert(marathon.connect(server.address, { crc = false }))
    assert(client:read { 99 + units }[99 + units] == values[units], "the server gave a wrong value")
  end
end

---@param work bench.Work
---@param units integer
---@param passes integer
---@return fun(): number nanoseconds for each unit
local function time_of(work, units, passes)
  local run = work(units)
  return function()
    return 1e9 / units / passes * harness.time(function()
      for _ = 1, passes do run() end
    end)
  end
end

---@param work bench.Work
---@param units integer
---@return number bytes of Lua's heap for each unit, at the most
local function memory_of(work, units)
  local run = work(units)
  collectgarbage()
  collectgarbage "stop"
  local before = collectgarbage "count"
  run()
  local grown = collectgarbage "count" - before
  collectgarbage "restart"
  return grown * 1024 / units
end

---@param name string
---@param work bench.Work
---@param units integer
---@param passes integer at the greater size
local function compare(name, work, units, passes)
  local large, small =
    harness.medians { time_of(work, 10 * units, passes), time_of(work, units, 10 * passes) }
  harness.report(name, large, "a tenth", small, "ns")
  harness.report("  its memory", memory_of(work, 10 * units), "a tenth", memory_of(work, units), "B")
end

math.randomseed(1)
compare("Bysant, each of 40,000 values, both ways", round_trip, 4000, 40)
compare("XTEA, each block of 640 KiB", encrypt, 8192, 100)
compare("Serving a tree, each of 10,000 leaves", serve, 1000, 1)
