-- The simulated devices of `m2m demo --console`: real trees and uplinks, over made-up sensors.

local clock = require "m2m.loop.clock"
local m2m = require "m2m"
local m3da = require "m2m.m3da"

local devices = {}

local HOUR, DAY = 3600, 86400
local PAST_STEP, PERIOD, FLUSH_LIMIT = 120, 2, 30
local AWAY_FOR = 3 * HOUR

---@class m2m.DemoModel
---@field branch string
---@field leaves table<string, table> its settings and commands, by their path below the branch
---@field sense fun(tree: m2m.Tree, time: number): table<string, any> what its sensors read at that time

---@param time number
---@param period number
---@return number from -1 to 1
local function wave(time, period)
  return math.sin(2 * math.pi * time / period)
end

---@param value number
---@param noise number
---@return number reading to one decimal
local function measure(value, noise)
  return math.floor(10 * (value + noise * (math.random() - 0.5)) + 0.5) / 10
end

---@param args table
---@return string? result
---@return string? refusal
local function purge(args)
  local seconds = args.seconds or 3
  if type(seconds) ~= "number" or not (seconds >= 0 and seconds <= 30) then
    return nil, "seconds must be a number from 0 to 30"
  end
  m2m.sleep(seconds)
  return ("purged for %s s"):format(seconds)
end

---@type m2m.DemoModel
local BOILER = {
  branch = "boiler",
  leaves = {
    setpoint = { type = "f64", value = 60, writable = true, min = 30, max = 90 },
    mode = { value = "comfort", writable = true },
    purge = { command = purge },
  },
  sense = function(tree, time)
    local drift = 3 * wave(time, DAY) + 1.2 * wave(time, 3.1 * HOUR)
    return {
      temperature = measure(tree:get "boiler.setpoint" + drift, 0.9),
      ["water.pressure"] = measure(1.8 + drift / 20, 0.1),
      ["water.flow"] = measure(14 - drift, 0.6),
      ["burner.lit"] = drift < 1,
      ["burner.power"] = drift < 1 and measure(55 - 9 * drift, 3) or 0.0,
    }
  end,
}

---@type m2m.DemoModel
local GREENHOUSE = {
  branch = "climate",
  leaves = { vent_above = { type = "f64", value = 24, writable = true, min = 10, max = 40 } },
  sense = function(tree, time)
    local warmth = 21 + 6 * wave(time, DAY) + wave(time, 1.7 * HOUR)
    return {
      temperature = measure(warmth, 0.4), humidity = measure(110 - 2 * warmth, 2),
      vent = warmth > tree:get "climate.vent_above" and "open" or "closed",
    }
  end,
}

---@type m2m.DemoModel
local PUMP = {
  branch = "pump",
  leaves = { speed = { type = "i32", value = 1450, writable = true, min = 0, max = 3000 } },
  sense = function(tree, time)
    local flow = tree:get "pump.speed" / 50 * (1 + wave(time, 6 * HOUR) / 5)
    return { flow = measure(flow, flow / 25), current = measure(flow / 7, flow / 100) }
  end,
}

local FLEET = {
  { id = "boiler-17", model = BOILER }, { id = "boiler-18", model = BOILER, phase = 7 * HOUR },
  { id = "greenhouse-2", model = GREENHOUSE }, { id = "pump-4", model = PUMP },
  { id = "pump-9", model = PUMP, phase = 2 * HOUR, is_away = true },
}

---@param model m2m.DemoModel
---@param phase number
---@return m2m.Tree
local function build_tree(model, phase)
  local tree = m2m.tree()
  for name, leaf in pairs(model.leaves) do tree:define(model.branch .. "." .. name, leaf) end
  for name in pairs(model.sense(tree, 0)) do
    local function read() return model.sense(tree, clock.wall() + phase)[name] end
    tree:define(model.branch .. "." .. name, { get = read })
  end
  return tree
end

---@param server string
---@param device {id: string, model: m2m.DemoModel, phase: number?, is_away: boolean?}
local function start(server, device)
  local model, phase, now = device.model, device.phase or 0, clock.wall()
  local tree = build_tree(model, phase)
  local options = { server = server, id = device.id, name = device.id, durability = "memory" }
  local uplink = assert(m3da.uplink(tree, options))
  for time = now - DAY, now - (device.is_away and AWAY_FOR or PAST_STEP), PAST_STEP do
    local body = model.sense(tree, time + phase)
    body.timestamp = time
    assert(uplink:push(model.branch, body))
  end
  if not device.is_away then uplink:report(model.branch, { period = PERIOD }) end
  assert(uplink:flush(FLUSH_LIMIT))
  if device.is_away then uplink:close() end
end

---Waits until the server has each device's past day.
---@param server string its address
---@return integer count
function devices.start(server)
  for _, device in ipairs(FLEET) do start(server, device) end
  return #FLEET
end

return devices
