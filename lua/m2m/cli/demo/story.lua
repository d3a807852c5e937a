-- What the demo shows, and checks, step by step.

local Tap = require "m2m.cli.demo.tap"
local m2m = require "m2m"
local m3da = require "m2m.m3da"
local marathon = require "m2m.marathon"
local mmp = require "m2m.mmp"
local say = require("m2m.cli.terminal").say

local DEVICE, SETPOINT, PURGE_SECONDS = "boiler-17", 72.5, 3
local READINGS, READING_PERIOD = 30, 0.03
local SHOWN_BYTES = 84

---Everything in the demo but the boiler.
---@class m2m.DemoWorld
---@field server m2m.M3daServer
---@field received m2m.Message[]
---@field uplink_tap m2m.Tap
---@field bus_tap m2m.Tap
---@field broker m2m.Broker

---@class m2m.DemoBoiler
---@field uplink m2m.Uplink
---@field address string
---@field purged? number

---@param bytes string
---@return string text with the bytes that are not printable as <NN>
local function spell(bytes)
  local text = bytes:gsub("[^!-;=-~]", function(byte) return ("<%02x>"):format(byte:byte()) end)
  return #text > SHOWN_BYTES and text:sub(1, SHOWN_BYTES):gsub("<%x*$", "") .. "..." or text
end

---Prints what has crossed a link since it was last shown.
---@param tap m2m.Tap
---@param near string
---@param far string
local function show(tap, near, far)
  for _, sent in ipairs(tap.seen) do
    say("   %-6s %s %-6s %4d B  %s", near, sent.outward and "->" or "<-", far, #sent.bytes, spell(sent.bytes))
  end
  tap.seen = {}
end

---@param holds any
---@param format string
---@param ... any
local function confirm(holds, format, ...)
  if not holds then error("this does not hold: " .. format:format(...), 0) end
  say("   ok: " .. format, ...)
end

---@return m2m.DemoWorld
local function build_world()
  local received = {}
  local server = assert(m3da.listen("tcp://127.0.0.1:0", {
    on_message = function(message) received[#received + 1] = message end,
  }))
  local broker = assert(mmp.broker { listen = "tcp://127.0.0.1:0" })
  return {
    server = server, received = received, broker = broker,
    uplink_tap = Tap.open(server.address), bus_tap = Tap.open(broker.address),
  }
end

---This much is what a real device's script would hold.
---@param world m2m.DemoWorld
---@return m2m.DemoBoiler
---@return m2m.Tree
local function build_boiler(world)
  local boiler = {}
  local function read_sensor() return 55 + 10 * math.random() end
  local tree = m2m.tree {
    ["boiler.temperature"] = { type = "f32", unit = "°C", get = read_sensor },
    ["boiler.setpoint"] = { type = "f32", value = 60, writable = true, min = 30, max = 90 },
    ["boiler.purge"] = { command = function(args) boiler.purged = args.seconds end },
  }
  boiler.address = assert(marathon.serve(tree, {
    listen = "udp://127.0.0.1:0", serial = "B-17",
    exchange = { [100] = "boiler.temperature", [101] = "boiler.setpoint" },
  })).address
  boiler.uplink = assert(m3da.uplink(tree, {
    server = world.uplink_tap.address, id = DEVICE, max_backoff = 0.5,
  }))
  tree:watch("boiler.setpoint", function(value) boiler.uplink:push("boiler", { setpoint = value }) end)
  mmp.expose(tree, assert(mmp.connect(world.broker.address, { name = "boiler", host = "demo" })))
  return boiler, tree
end

---@param boiler m2m.DemoBoiler
local function write_setpoint(boiler)
  say("\n1. A panel writes the setpoint over MarathonTP.")
  local tap <const> = Tap.open(boiler.address)
  local panel <close> = assert(marathon.connect(tap.address, { crc = false }))
  assert(panel:write { [101] = SETPOINT })
  local values = assert(panel:read { 100, 101 })
  show(tap, "panel", "boiler")
  confirm(values[101] == SETPOINT, "it reads back as %s", values[101])
end

---@param world m2m.DemoWorld
local function read_from_bus(world)
  say("\n2. Another program sees it on the MMP bus.")
  local screen <close> = assert(mmp.connect(world.bus_tap.address, { name = "screen", host = "demo" }))
  local seen = {}
  screen:on("value", function(path, text) seen[path] = text end)
  world.bus_tap.seen = {}
  assert(screen:send("boiler", "get", "boiler.setpoint"))
  show(world.bus_tap, "screen", "broker")
  confirm(tonumber(seen["boiler.setpoint"]) == SETPOINT, "boiler.setpoint is %s", seen["boiler.setpoint"])
end

---@param world m2m.DemoWorld
---@param boiler m2m.DemoBoiler
local function see_report(world, boiler)
  say("\n3. The boiler reports it to its server over M3DA.")
  assert(boiler.uplink:flush())
  show(world.uplink_tap, "boiler", "server")
  local report = world.received[1]
  confirm(report.body.setpoint == SETPOINT, "the server has %s from %s", report.body.setpoint, report.device)
end

---@param world m2m.DemoWorld
---@param boiler m2m.DemoBoiler
local function command_purge(world, boiler)
  say("\n4. The server sends a command: it knocks, the boiler polls, and a Response comes back.")
  assert(assert(world.server:send(DEVICE, "boiler.purge", { seconds = PURGE_SECONDS })):wait())
  assert(boiler.uplink:flush())
  show(world.uplink_tap, "boiler", "server")
  confirm(boiler.purged == PURGE_SECONDS, "the valve was opened for %s s", boiler.purged)
end

---@param messages m2m.Message[]
---@return integer count of the readings that came, up to the first that is out of turn
local function count_in_order(messages)
  local count = 0
  for _, message in ipairs(messages) do
    if message.body.reading and message.body.reading ~= count + 1 then return -1 end
    count = message.body.reading or count
  end
  return count
end

---@param world m2m.DemoWorld
---@param boiler m2m.DemoBoiler
---@param tree m2m.Tree
local function survive_outage(world, boiler, tree)
  say("\n5. The link fails while the boiler takes %d readings. A reply is lost with it.", READINGS)
  local tap = world.uplink_tap
  for reading = 1, READINGS do
    tap.losing = reading == 5
    if reading == 6 then tap:set_down(true) end
    assert(boiler.uplink:push("boiler", { reading = reading, temperature = tree:get "boiler.temperature" }))
    m2m.sleep(READING_PERIOD)
  end
  local waiting = boiler.uplink:stats().queued
  confirm(waiting > READINGS // 2, "%d readings are waiting in the outbox when the link returns", waiting)
  tap.seen = {}
  tap:set_down(false)
  assert(boiler.uplink:flush())
  show(tap, "boiler", "server")
  local count = count_in_order(world.received)
  confirm(count == READINGS, "the server has all %d, once each and in order", READINGS)
end

return function()
  local world = build_world()
  local boiler, tree = build_boiler(world)
  say("A simulated boiler on %s,\nan M3DA server on %s and an MMP broker on %s.",
    boiler.address, world.server.address, world.broker.address)
  write_setpoint(boiler)
  read_from_bus(world)
  see_report(world, boiler)
  command_purge(world, boiler)
  survive_outage(world, boiler, tree)
  say("\nAll checks passed.")
end
