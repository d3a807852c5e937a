-- Finds the Lua API's public names, by using it: each module's keys, the options that each function checks against,
-- and the members of what it makes.

local bysant = require "m2m.bysant"
local m2m = require "m2m"
local m3da = require "m2m.m3da"
local marathon = require "m2m.marathon"
local mmp = require "m2m.mmp"
local support = require "spec.support"
local xtea = require "m2m.xtea"

local MODULES = {
  "m2m", "m2m.bysant", "m2m.json", "m2m.xtea", "m2m.marathon", "m2m.m3da", "m2m.mmp", "m2m.http", "m2m.net", "m2m.process",
  "m2m.modbus", "m2m.test",
}
local TCP = "tcp://127.0.0.1:0"

local function nothing() end

local function add_keys(add, prefix, module)
  for key, value in pairs(module) do
    if type(value) == "table" then add_keys(add, prefix .. "." .. key, value) else add("lua", prefix .. "." .. key) end
  end
end

--- A method is public if it is in C, or if `check.methods` guards it. `others` names any more members.
local function add_members(add, noun, object, others)
  for name, method in pairs(getmetatable(object).__index) do
    local origin = type(method) == "function" and debug.getinfo(method, "S")
    if origin and not name:find "^__" and (origin.what == "C" or origin.source:find "check%.lua$") then
      add("method", noun .. ":" .. name)
    end
  end
  for name in (others or ""):gmatch "%S+" do
    if type(object[name]) == "function" then add("method", noun .. ":" .. name)
    elseif object[name] ~= nil then add("field", noun .. "." .. name) end
  end
  return object
end

--- Runs a function, and notes each table of options that is checked against meanwhile, in their order.
local function known_options(check, fn, ...)
  local options, suggestion, tables = check.options, check.suggestion, {}
  function check.options(where, given, known)
    tables[#tables + 1] = known
    return options(where, given, known)
  end
  function check.suggestion(name, known)
    tables[#tables + 1] = known
    return suggestion(name, known)
  end
  local succeeded, result = pcall(fn, ...)
  check.options, check.suggestion = options, suggestion
  assert(succeeded, result)
  return tables, result
end

--- Gives a function that makes a call, and adds its tables of options under the labels, which have commas between.
local function caller(add, check)
  return function(labels, fn, ...)
    local tables, result = known_options(check, fn, ...)
    for label in labels:gmatch "[^,]+" do
      for name, expected in pairs(assert(table.remove(tables, 1), label .. " checks no options")) do
        add("option", label, name)
        for _, choice in ipairs(expected.choices or {}) do add("option", label, name .. "=" .. choice) end
      end
    end
    return result
  end
end

local function use_runtime(add, call)
  add_members(add, "task", m2m.spawn(nothing))
  for name, when in pairs { after = 60, every = 60, cron = "@yearly" } do
    add_members(add, name .. "-timer", m2m[name](when, nothing)):cancel()
  end
  call("m2m.cron", m2m.cron, "@yearly", nothing, {}):cancel()
  local tree = add_members(add, "tree", call("m2m.tree", m2m.tree, {}, {}), "get set call")
  call("leaf", tree.define, tree, "x", { value = 1 })
  call("tree:mount", tree.mount, tree, "m", { get = nothing })
  add_members(add, "watcher", call("tree:watch", tree.watch, tree, "x", nothing, { above = 2 }))
  assert(tree:get "@sys.version")
  for path, node in pairs(tree.nodes) do
    if path:find "^@sys" and node.kind ~= "branch" then add("path", path) end
  end
  for _, scheme in ipairs { "serial", "sms" } do
    call(scheme .. "://", require("m2m.net.transports.serial.settings").parse, "unknown=1", scheme)
  end
  return tree
end

local function use_codecs(add, call)
  call("bysant.decode", bysant.decode, call("bysant.encode", bysant.encode, 1, { max_depth = 9 }), { max_depth = 9 })
  add_members(add, "decoder", call("bysant.decoder", bysant.decoder, {}))
  call("bysant.object", bysant.object, { id = 9, contexts = {} }, {})
  add_members(add, "cipher", xtea.new(("k"):rep(16)))
  local frame = call("marathon.encode frame,marathon.encode", marathon.encode, { kind = "R", tns = 1, command = 1 })
  call("marathon.decode", marathon.decode, frame)
  call("m3da.decode", m3da.decode, call("m3da.encode,m3da.encode responses,m3da.encode messages", m3da.encode, {
    responses = { { ticket = 1, status = 0 } }, messages = { { path = "x" } },
  }))
  call("mmp.encode", mmp.encode, { type = "SEND", argument = "DIRECT", payloads = {} })
end

local function use_io(add, call)
  local net, process = require "m2m.net", require "m2m.process"
  add_members(add, "queue", call("m2m.queue", m2m.queue, {}))
  add_members(add, "hold", add_members(add, "lock", m2m.lock()):hold())
  local server = add_members(add, "net-server", call("net.listen", net.listen, TCP, nothing, {}), "address")
  add_members(add, "stream", call("net.connect", net.connect, server.address, {}), "peer")
  add_members(add, "socket", call("net.datagram", net.datagram, "udp://127.0.0.1:0", {}), "address")
  add_members(add, "process", call("process.start", process.start, { "true" }, {}), "pid stdin stdout stderr")
  local result = call("process.run", process.run, { "sh", "-c", "kill $$" }, {})
  for name in pairs(result) do add("field", "process-result." .. name) end
end

local function use_marathon(add, call, tree)
  local listen = "udp://127.0.0.1:0"
  local server = call("marathon.serve,marathon.serve exchange", marathon.serve, tree, {
    listen = listen, exchange = { [100] = "x" },
  })
  add_members(add, "marathon-server", server, "address addresses")
  local client = add_members(add, "marathon-client", call("marathon.connect", marathon.connect, server.address), "address")
  call("marathon.discover", marathon.discover, { address = server.address, timeout = 0.01 })
  add_members(add, "mirror", call("marathon.mirror,marathon.mirror exchange", marathon.mirror, tree, client, {
    path = "far", exchange = { [100] = "x" },
  }))
end

local function use_modbus(add, call, tree)
  local modbus, map = require "m2m.modbus", { x = { holding = 0 } }
  local server = call("modbus.serve,modbus map", modbus.serve, tree, { listen = TCP, map = map })
  add_members(add, "modbus-server", server, "address addresses")
  local client = add_members(add, "modbus-client", call("modbus.connect", modbus.connect, server.address), "address")
  call("modbus-client:read", client.read, client, { holding = 0 })
  call("modbus-client:write", client.write, client, { holding = 0, values = { 1 } })
  call("modbus-client:request", client.request, client, { code = 17 })
  add_members(add, "modbus-mirror", call("modbus.mirror", modbus.mirror, tree, client, { path = "plc", map = map }))
end

local function use_m3da(add, call, tree)
  local server = call("m3da.listen,m3da.listen credentials,shortcuts", m3da.listen, TCP, {
    credentials = { device = { unsigned = true } }, shortcuts = { version = 1 },
  })
  add_members(add, "m3da-server", server, "address addresses store")
  add_members(add, "command", server:send("away", "x", {}), "ticket wait")
  call("server:update", pcall, server.update, server, "away", "package", {})
  local uplink = call("m3da.uplink,m3da.uplink policies", m3da.uplink, tree, {
    server = server.address, id = "device", durability = "memory", policies = { slow = { latency = 1 } },
  })
  add_members(add, "uplink", uplink)
  call("uplink:push", uplink.push, uplink, "x", { y = 1 }, { policy = "now" })
  add_members(add, "report", call("uplink:report", uplink.report, uplink, "x", {}))
  assert(call("uplink:flush", uplink.flush, uplink, { timeout = 20 }))
  server:close()
  support.eventually(function() return uplink:stats().last_error end)
  for name in pairs(uplink:stats()) do add("field", "stats." .. name) end
end

local function use_mmp(add, call, tree)
  local broker = add_members(add, "broker", call("mmp.broker", mmp.broker, { listen = TCP }), "address addresses")
  local client = call("mmp.connect", mmp.connect, broker.address, { name = "a" })
  add_members(add, "mmp-client", client, "name host priority")
  call("client:query", client.query, client, { name = "a" })
  function client:on(endpoint, fn)
    add("endpoint", endpoint)
    return getmetatable(self).on(self, endpoint, fn)
  end
  add_members(add, "exposure", mmp.expose(tree, client))
  client.on = nil
  -- It first checks its target, which has the keys of a query.
  add_members(add, "mount", call("client:query,mmp.mount", mmp.mount, tree, "bus", client, "b", {}))
end

--- A simulation has its own copy of each module.
local function use_test(add)
  local require_private = require("m2m.test.runtime").new()
  local call = caller(add, require_private "m2m.base.check")
  local simulation = call("test.load", require_private("m2m.test.simulation").load, support.file("empty.lua", ""), {})
  add_members(add, "simulation", simulation, "tree")
  add_members(add, "test-device", call("simulation:modbus", simulation.modbus, simulation, TCP, { map = { x = { coil = 0 } } }))
  add_members(add, "test-stream", simulation:stream "unix:///x")
  add_members(add, "test-program", call("simulation:process", simulation.process, simulation, "x", {}), "runs")
  local site = call("simulation:http", simulation.http, simulation, "http://x", {})
  for name in pairs(site) do add("field", "test-site." .. name) end
end

return function(add)
  for _, name in ipairs(MODULES) do add_keys(add, name, require(name)) end
  local call = caller(add, require "m2m.base.check")
  use_test(add)
  local tree = use_runtime(add, call)
  call("http.request,http.request tls", require("m2m.http").request, "", { tls = {} })
  for _, use in ipairs { use_codecs, use_io, use_marathon, use_modbus, use_m3da, use_mmp } do use(add, call, tree) end
end
