-- Simulated time in m2m.test, beside the same script on the fake clock of our own specs, which turns libuv.

local fake = require "m2m.test.clock"
local harness = require "bench.harness"
local test = require "m2m.test"

local SCRIPT = [[
local m2m = require "m2m"
local tree = m2m.tree { level = 0.0, high = false }
tree:watch("level", function() tree:set("high", true) end, { above = 40 })
return m2m.every(1, function() tree:set("level", 50 * math.sin(m2m.now() / 1000)) end)
]]
local DAY, HOUR = 86400, 3600

local folder <close> = harness.folder()
local path = folder.path .. "/script.lua"
assert(assert(io.open(path, "w")):write(SCRIPT)):close()

---@return number simulated seconds a second
local function simulated()
  local simulation <close> = test.load(path)
  return DAY / harness.time(function() simulation:advance(DAY) end)
end

---@return number simulated seconds a second
local function on_fake_clock()
  local _ <close> = dofile(path)
  return HOUR / harness.time(function() fake.advance(HOUR) end)
end

fake.install()
local ours, theirs = harness.medians { simulated, on_fake_clock }
harness.report("Simulating a timer each second, and a watch", ours, "fake clock", theirs, "s/s")
