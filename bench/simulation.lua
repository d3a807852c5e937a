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
local REPORTING = [[
local m2m, m3da = require "m2m", require "m2m.m3da"
local tree = m2m.tree { ["tank.level"] = 0.0 }
m2m.every(1, function() tree:set("tank.level", 50 * math.sin(m2m.now() / 1000)) end)
assert(m3da.uplink(tree, { server = "tcp://127.0.0.1", id = "tank" })):report("tank", { %s })
]]
local DAY, HOUR = 86400, 3600

local folder <close> = harness.folder()

---@param name string
---@param source string
---@return string path
local function write(name, source)
  local path = ("%s/%s.lua"):format(folder.path, name)
  assert(assert(io.open(path, "w")):write(source)):close()
  return path
end

---@param path string
---@return fun(): number measure of simulated seconds a second
local function simulated(path)
  return function()
    local simulation <close> = test.load(path)
    return DAY / harness.time(function() simulation:advance(DAY) end)
  end
end

local watching = write("watch", SCRIPT)

---@return number simulated seconds a second
local function on_fake_clock()
  local _ <close> = dofile(watching)
  return HOUR / harness.time(function() fake.advance(HOUR) end)
end

fake.install()
local watch, theirs, window = harness.medians {
  simulated(watching), on_fake_clock,
  simulated(write("window", REPORTING:format 'window = 900, aggregate = "time_mean"')),
}
-- Last, since its records leave the heap in pieces, which slows whatever follows.
local record = harness.medians { simulated(write("record", REPORTING:format "")) }
harness.report("Simulating a timer each second, and a watch", watch, "fake clock", theirs, "s/s")
harness.report("Simulating a window over a change each second", window, "a watch", watch, "s/s")
harness.report("Simulating a record each second", record, "a watch", watch, "s/s")
