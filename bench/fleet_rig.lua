-- What the fleet's benchmarks share: a real `m2m fleet`, and devices that cost their sender little.

local Future = require "m2m.loop.future"
local envelope = require "m2m.m3da.wire.envelope"
local harness = require "bench.harness"
local resources = require "m2m.loop.resources"
local uv = require "luv"

local rig = {}

---@param folder string
---@return bench.Process server with its `port` for M3DA, its `http` port and its `db`
function rig.start(folder)
  local db = folder .. "/fleet.db"
  local server = harness.start(
    ("%s fleet --listen tcp://127.0.0.1:0 --http 127.0.0.1:0 --db '%s' 2>&1"):format(harness.M2M, db))
  local function next_port()
    return tonumber(assert(server.pipe:read "l", server.line):match "listening on .*:(%d+)")
  end
  server.db, server.port, server.http = db, next_port(), next_port()
  return server
end

---@param port integer
---@param on_data fun(bytes: string?)
---@return userdata socket that is connected
function rig.connect(port, on_data)
  local socket, outcome = resources.handle(uv.new_tcp()), Future.new()
  assert(socket:connect("127.0.0.1", port, function(problem) outcome:resolve(not problem, problem) end))
  assert(outcome:wait(10))
  socket:read_start(function(_, bytes) on_data(bytes) end)
  return socket
end

---@param server bench.Process
---@param name string without its prefix
---@return integer
function rig.metric(server, name)
  local text, ended = "", Future.new()
  local socket = rig.connect(server.http, function(bytes)
    if bytes then text = text .. bytes else ended:resolve(true) end
  end)
  socket:write "GET /metrics HTTP/1.0\r\nHost: localhost\r\n\r\n"
  assert(ended:wait(10))
  resources.close_handle(socket)
  return assert(tonumber(text:match("\nm2m_fleet_" .. name .. " (%d+)\n")), text)
end

---@param device string
---@param count integer of the batch
---@param body table
---@return string bytes of an envelope as our own device sends it
function rig.request(device, count, body)
  local header = { id = device, batch = envelope.BATCH_ID:pack("an epoch", count) }
  return envelope.wrap(header, envelope.encode_message { path = "m", body = body })
end

return rig
