-- The resident memory that each of 10,000 idle devices costs `m2m fleet`, beside bare luv connections.

local Future = require "m2m.loop.future"
local envelope = require "m2m.m3da.wire.envelope"
local harness = require "bench.harness"
local resources = require "m2m.loop.resources"
local rig = require "bench.fleet_rig"

local DEVICES, AT_ONCE = 10000, 100
local LIMITS = envelope.limits {}

---Each device connects, reports once, and stays.
---@param sockets userdata[] is added to
---@param port integer
---@param count integer
---@param is_right fun(reply: string): boolean
local function join(sockets, port, count, is_right)
  local answers = {}
  for i = 1, count do
    answers[i] = Future.new()
    local socket = rig.connect(port, function(bytes) answers[i]:resolve(bytes or "") end)
    local body = { temperature = math.random(1000) / 10, rpm = math.random(9000) }
    sockets[#sockets + 1] = socket
    socket:write(rig.request("device-" .. #sockets, 1, body))
  end
  for _, answer in ipairs(answers) do assert(is_right(assert(answer:wait(10))), "a device was refused") end
end

---@param server bench.Process
---@param port integer
---@param is_right fun(reply: string): boolean
---@param check? fun()
---@return number bytes for each device
local function cost(server, port, is_right, check)
  local sockets = {}
  join(sockets, port, 1, is_right)
  local before = harness.resident(server.pid)
  for _ = 1, DEVICES // AT_ONCE do join(sockets, port, AT_ONCE, is_right) end
  local after = harness.resident(server.pid)
  if check then check() end
  for _, socket in ipairs(sockets) do resources.close_handle(socket) end
  return (after - before) / DEVICES
end

---@return number bytes
local function ours()
  local folder <close> = harness.folder()
  local server <close> = rig.start(folder.path)
  local function is_accepted(bytes) return assert(envelope.parse(bytes, LIMITS)).header.status == 200 end
  return cost(server, server.port, is_accepted, function()
    assert(rig.metric(server, "devices_connected") == DEVICES + 1, "the server has lost devices")
    assert(rig.metric(server, "values_total") == 2 * (DEVICES + 1), "the server has lost values")
  end)
end

---@return number bytes
local function bare()
  local server <close> = harness.start "lua5.4 bench/luv_holder.lua"
  return cost(server, tonumber(server.line:match "%d+$"), function(bytes) return bytes ~= "" end)
end

math.randomseed(8)
harness.report("Fleet, memory for each of 10,000 devices", ours(), "bare luv", bare(), "B")
