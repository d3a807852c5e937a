-- The fleet's queries on a history of ten million values, beside the same queries on one million.

local Fleet = require "m2m.fleet"
local harness = require "bench.harness"

local DEVICES, START, CHUNK = 250, 1800000000 - 86400 * 365, 100
local KEYS = { "flow", "pressure", "rpm", "temperature" }
local PAGE, SPAN, BUCKETS = 100, 500, 10

---@param device integer
---@return string
local function name_of(device)
  return ("device-%03d"):format(device)
end

---It looks random, and lets every answer be checked.
---@param device integer
---@param k integer
---@param row integer
---@return integer
local function value_at(device, k, row)
  return (row * row * 31 + device * 7919 + k * 104729) % 10007
end

---@param device integer
---@param first integer row
---@return m2m.Message
local function message_of(device, first)
  local body = { timestamp = {} }
  for i = 1, CHUNK do body.timestamp[i] = START + first + i - 1 end
  for k, key in ipairs(KEYS) do
    local column = {}
    for i = 1, CHUNK do column[i] = value_at(device, k, first + i - 1) end
    body[key] = column
  end
  return { device = name_of(device), path = "m", body = body }
end

---The devices take turns, as they would in use. The fleet is opened anew, with nothing in its caches.
---@param path string
---@param rows integer of each path
---@return m2m.Fleet
local function fill(path, rows)
  local options = { db = path, listen = "tcp://127.0.0.1:0" }
  local fleet = assert(Fleet.open(options))
  for first = 1, rows, CHUNK do
    for device = 1, DEVICES do assert(fleet.keeper:take_batch { message_of(device, first) }) end
    fleet.store:sync()
  end
  assert(fleet:feed_end() == rows * DEVICES * #KEYS, "values were lost")
  fleet:close()
  return assert(Fleet.open(options))
end

---@param fleet m2m.Fleet
---@param rows integer
local function latest(fleet, rows)
  local device = math.random(DEVICES)
  local found = assert(fleet:latest(name_of(device)))
  for k = 1, #KEYS do assert(found[k].value == value_at(device, k, rows), "a latest value is wrong") end
end

---@param fleet m2m.Fleet
---@param rows integer
local function page(fleet, rows)
  local device, k, first = math.random(DEVICES), math.random(#KEYS), math.random(rows - PAGE)
  local range = { from = START + first, limit = PAGE }
  local found = assert(fleet:history(name_of(device), "m." .. KEYS[k], range))
  for i = 1, PAGE do assert(found[i].value == value_at(device, k, first + i - 1), "a page is wrong") end
end

---@param fleet m2m.Fleet
---@param rows integer
local function downsample(fleet, rows)
  local device, k, first = math.random(DEVICES), math.random(#KEYS), math.random(rows - SPAN)
  local range = { from = START + first, to = START + first + SPAN - 0.5, buckets = BUCKETS }
  local found, size = assert(fleet:downsample(name_of(device), "m." .. KEYS[k], range)), SPAN // BUCKETS
  local bucket, sum = math.random(BUCKETS), 0
  for i = 0, size - 1 do sum = sum + value_at(device, k, first + (bucket - 1) * size + i) end
  assert(#found == BUCKETS and math.abs(found[bucket].mean - sum / size) < 1e-6, "a bucket is wrong")
end

---@param fleet m2m.Fleet
local function devices(fleet)
  local hundred = math.random(0, 1)
  local found = assert(fleet:devices { search = "device-" .. hundred })
  assert(#found == 99 + hundred, "the list of devices is wrong")
  for i, device in ipairs(found) do
    assert(device.has_data and device.id == name_of(i + 99 * hundred), "a device is wrong")
  end
end

math.randomseed(9)
local folder <close> = harness.folder()
local small <close> = fill(folder.path .. "/small.db", 1000)
local large <close> = fill(folder.path .. "/large.db", 10000)

for _, case in ipairs {
  { "latest values", latest, 1000 }, { "a page of 100", page, 400 },
  { "500 values in 10 buckets", downsample, 100 }, { "100 devices", devices, 30 },
} do
  local name, query, count = table.unpack(case)
  local function rate(fleet, rows)
    local function run() for _ = 1, count do query(fleet, rows) end end
    return function() return count / harness.time(run) end
  end
  local ten, one = harness.medians { rate(large, 10000), rate(small, 1000) }
  harness.report("Fleet of 10M values, " .. name, ten, "1M values", one, "/s")
end
