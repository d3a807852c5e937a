-- The resident memory that each of 10,000 idle clients costs a broker, beside bare luv connections.

local Future = require "m2m.loop.future"
local harness = require "bench.harness"
local mmp = require "m2m.mmp"
local resources = require "m2m.loop.resources"
local uv = require "luv"

local CLIENTS = 10000

---@param port integer
---@param name string
---@return userdata client that has been accepted
local function join(port, name)
  local client, answer = resources.handle(uv.new_tcp()), Future.new()
  assert(client:connect("127.0.0.1", port, function(problem)
    if problem then return answer:resolve(problem) end
    client:write(mmp.encode { type = "INIT", argument = "INIT", payloads = { "", "1", "bench", name } })
    client:read_start(function(_, bytes) answer:resolve(bytes or "the end") end)
  end))
  local bytes = assert(answer:wait(10))
  assert((mmp.decode(bytes) or {}).type == "INIT", "a client was not accepted: " .. bytes)
  return client
end

---@param command string
---@param check? fun(address: string)
---@return number bytes for each client
local function cost(command, check)
  local server <close> = harness.start(command)
  local port = tonumber(server.line:match "%d+$")
  local clients = { join(port, "first") }
  local before = harness.resident(server.pid)
  for i = 1, CLIENTS do clients[i + 1] = join(port, "client" .. i) end
  local after = harness.resident(server.pid)
  if check then check(server.line:match "%S+$") end
  for _, client in ipairs(clients) do resources.close_handle(client) end
  return (after - before) / CLIENTS
end

local broker = harness.M2M .. " mmp broker --listen tcp://127.0.0.1:0 2>&1"
local ours = cost(broker, function(address)
  local client <close> = assert(mmp.connect(address, { name = "counter" }))
  assert(client:count() == CLIENTS + 2, "the broker has lost clients")
end)
local bare = cost "lua5.4 bench/luv_holder.lua"
harness.report("Broker, memory for each of 10,000 clients", ours, "bare luv", bare, "B")
