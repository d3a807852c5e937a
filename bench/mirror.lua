-- One process mirrors 1,000 devices once a second, a tenth of them dead, beside the same process
-- with the live ones alone.

local harness = require "bench.harness"
local log = require "m2m.base.log"
local m2m = require "m2m"
local marathon = require "m2m.marathon"

local LIVE, DEAD = 900, 100
local WARM_UP, SECONDS = 2.5, 10

local devices <close> =
  harness.start(("'%s/bin/m2m' run bench/mirror_devices.lua -- %d"):format(harness.BUILD, LIVE))

---@param tree m2m.Tree
---@param number integer
---@param errors number[] gets how far each gap between two polls was from a second
---@return m2m.Resource[]
local function mirror(tree, number, errors)
  local path, last = "d" .. number, nil
  local where = ("udp://127.1.%d.%d:%s"):format(number // 200, number % 200 + 1, devices.line)
  tree:watch(path .. ".polls", function()
    local now = m2m.now()
    if last and errors.counting then errors[#errors + 1] = math.abs(now - last - 1) end
    last = now
  end)
  local client = assert(marathon.connect(where))
  local exchange = { [100] = "number", [101] = "polls", [102] = "temperature" }
  return { assert(marathon.mirror(tree, client, { path = path, exchange = exchange })), client }
end

---@param count integer of devices
---@return {polls: number, p99: number, worst: number, processor: number}
local function measure(count)
  local tree, errors, opened = m2m.tree(), {}, {}
  for number = 1, count do table.move(mirror(tree, number, errors), 1, 2, #opened + 1, opened) end
  m2m.sleep(WARM_UP)
  local start = os.clock()
  errors.counting = true
  m2m.sleep(SECONDS)
  local processor = (os.clock() - start) / SECONDS
  for number = 1, count do
    assert(tree:get(("d%d.number"):format(number)) == (number <= LIVE and number or nil), "a wrong value")
  end
  for _, resource in ipairs(opened) do resource:close() end
  table.sort(errors)
  return {
    polls = #errors / SECONDS, p99 = errors[#errors * 99 // 100], worst = errors[#errors],
    processor = processor,
  }
end

function log.sink() end -- each dead device is reported

local alone, among_dead = measure(LIVE), measure(LIVE + DEAD)
for _, row in ipairs {
  { "live polls", "polls", 1, "/s" }, { "jitter, 99th percentile", "p99", 1e6, "us" },
  { "jitter, worst", "worst", 1e6, "us" }, { "processor time", "processor", 1e3, "ms/s" },
} do
  local name, key, scale, unit = table.unpack(row)
  harness.report("Mirror of 1,000, " .. name, among_dead[key] * scale, "none dead", alone[key] * scale, unit)
end
