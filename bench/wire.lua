-- The bytes that a day of readings takes on the wire: 4 sensors, read to one decimal each minute and
-- sent each hour. They are counted above TCP, both ways, through a relay.

local Tap = require "m2m.cli.demo.tap"
local harness = require "bench.harness"
local m2m = require "m2m"
local m3da = require "m2m.m3da"

local MIDNIGHT, PATH, ID = 1900022400, "boiler", "boiler-17"
-- Each sensor's level, its swing over a day, and its noise.
local SENSORS = {
  temperature = { 60, 8, 0.3 }, pressure = { 1013, 4, 0.2 },
  humidity = { 45, 15, 0.6 }, flow = { 12, 6, 1.5 },
}

---@return table[][] rows of each hour
local function draw_day()
  local hours = {}
  math.randomseed(1)
  for minute = 0, 24 * 60 - 1 do
    local row = { timestamp = MIDNIGHT + 60 * minute }
    for _, name in ipairs { "temperature", "pressure", "humidity", "flow" } do
      local level, swing, noise = table.unpack(SENSORS[name])
      local value = level + swing * math.sin(minute / 720 * math.pi) + noise * (2 * math.random() - 1)
      row[name] = math.floor(value * 10 + 0.5) / 10
    end
    hours[minute // 60 + 1] = hours[minute // 60 + 1] or {}
    table.insert(hours[minute // 60 + 1], row)
  end
  return hours
end

---@param hours table[][]
---@return integer bytes
local function by_m3da(hours)
  local count = 0
  local server <close> = assert(m3da.listen("tcp://127.0.0.1:0", { on_message = function(message)
    for key, value in pairs(hours[count // 60 + 1][count % 60 + 1]) do
      assert(message.body[key] == value, "a reading has changed")
    end
    count = count + 1
  end }))
  local relay, bytes = Tap.open(server.address), 0
  local uplink <close> = assert(m3da.uplink(m2m.tree(), {
    server = relay.address, id = ID, durability = "memory", compact = true,
  }))
  for _, rows in ipairs(hours) do
    for _, row in ipairs(rows) do assert(uplink:push(PATH, row, { precision = 0.1 })) end
    assert(uplink:flush(10))
  end
  assert(count == 24 * 60, "readings were lost")
  for _, piece in ipairs(relay.seen) do bytes = bytes + #piece.bytes end
  relay:close()
  return bytes
end

---At QoS 1, a PUBLISH has 6 bytes besides its topic and payload, or 7 if it is long, and its PUBACK 4.
---@param topic string
---@param payload string
---@return integer bytes
local function published(topic, payload)
  local rest = 4 + #topic + #payload
  return (rest < 128 and 2 or 3) + rest + 4
end

---@param hours table[][]
---@return integer bytes
local function by_value(hours)
  local bytes = 0
  for _, rows in ipairs(hours) do
    for _, row in ipairs(rows) do
      for name in pairs(SENSORS) do
        local json = ('{"ts":%d,"value":%.1f}'):format(row.timestamp, row[name])
        bytes = bytes + published(ID .. "/" .. name, json)
      end
    end
  end
  return bytes
end

---Columns, which compress better than rows.
---@param hours table[][]
---@return integer bytes
local function by_gzip(hours)
  local bytes = 0
  for _, rows in ipairs(hours) do
    local columns = {}
    for i, row in ipairs(rows) do
      for key, value in pairs(row) do
        columns[key] = columns[key] or {}
        columns[key][i] = value
      end
    end
    local json = require("m2m.json").encode(columns)
    bytes = bytes + published(ID, harness.output(("printf %%s '%s' | gzip -9 -n"):format(json)))
  end
  return bytes
end

local hours = draw_day()
local ours = by_m3da(hours)
harness.report("A day of 4 sensors, on the wire", ours, "MQTT JSON", by_value(hours), "B")
harness.report("A day of 4 sensors, on the wire", ours, "gzip JSON", by_gzip(hours), "B")
