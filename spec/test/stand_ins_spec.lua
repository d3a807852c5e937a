local support = require "spec.support"
local test = require "m2m.test"

local LINE, GATEWAY = "serial:///dev/ttyUSB0?baud=19200", "tcp://192.0.2.1"
local MAP = { level = { input = 0, scale = 0.1 }, run = { coil = 10 }, speed = { holding = 2, type = "f32" } }

local PRELUDE = [[local m2m, seen = require "m2m", require "seen"
local http, modbus, net, process = require "m2m.http", require "m2m.modbus", require "m2m.net", require "m2m.process"
local tree = m2m.tree {}
local function note(...) seen[#seen + 1] = select("#", ...) == 1 and ... or { ... } end
]]

--- Returns the simulation, and the list of what its script has noted.
local function load(source, setup)
  local seen = {}
  local options = { modules = { seen = seen, map = MAP }, setup = setup }
  local simulation = test.load(support.file("script.lua", PRELUDE .. source), options)
  support.after_test(function() simulation:close() end)
  return simulation, seen
end

local function mirrors(address, client_options, mirror_options)
  return ([[
    local bus = assert(modbus.connect(%q, { %s }))
    for id, path in ipairs { "a", "b" } do modbus.mirror(tree, bus, { path = path, device = id, map = require "map", %s }) end
  ]]):format(address, client_options or "", mirror_options or "")
end

describe("a stand-in for a Modbus device", function()
  for name, case in pairs {
    ["a serial line"] = { LINE }, TCP = { GATEWAY }, ["RTU over TCP"] = { GATEWAY, "framing = 'rtu'" },
    ["a mirror with stale_after"] = { LINE, "", "stale_after = 5" },
  } do
    it("is read, written and switched off, beside another, with " .. name, function()
      local simulation = load(mirrors(table.unpack(case)))
      local a = simulation:modbus(case[1], { map = MAP, values = { level = 230.1 } })
      local b = simulation:modbus(case[1], { device = 2, map = MAP })
      simulation:advance(100)
      assert.same({ level = 230.1, run = false, speed = 0, stale = false }, simulation.tree:get "a")
      assert(simulation.tree:set("b.run", true))
      assert(simulation.tree:set("b.speed", 1.5))
      assert.same({ true, 1.5, false }, { b:get "run", b:get "speed", a:get "run" })
      a:set_online(false)
      b:set("level", 5)
      simulation:advance(20)
      assert.same({ { stale = true }, 5 }, { simulation.tree:get "a", simulation.tree:get "b.level" })
      a:set_online(true)
      simulation:advance(60)
      assert.same({ level = 230.1, run = false, speed = 0, stale = false }, simulation.tree:get "a")
      simulation:restart()
      simulation:advance(1)
      assert.is_true(simulation.tree:get "b.run")
    end)
  end

  it("shows a change at the mirror's next poll, however long nothing had changed", function()
    local simulation, seen = load(mirrors(LINE, "", "period = 10") .. [[
      local start = m2m.now()
      tree:watch("a.level", function(level) note(level, m2m.now() - start) end)
    ]])
    local device = simulation:modbus(LINE, { map = MAP })
    simulation:modbus(LINE, { device = 2, map = MAP })
    for level, seconds in ipairs { 1003, 997, 10 } do
      simulation:advance(seconds)
      device:set("level", level)
    end
    simulation:advance(10)
    assert.same({ { 1, 1010 }, { 2, 2010 }, { 3, 2020 } }, { table.unpack(seen, 2) })
  end)

  it("is found by a mirror that has had no answer for a day", function()
    for _, address in ipairs { LINE, GATEWAY } do
      local simulation = load(mirrors(address))
      for id, path in ipairs { "a", "b" } do
        simulation:advance(86400)
        assert.is_true(simulation.tree:get(path .. ".stale"))
        simulation:modbus(address, { device = id, map = MAP })
        simulation:advance(30)
        assert.is_false(simulation.tree:get(path .. ".stale"))
      end
    end
  end)

  it("holds bits, text and entries that overlap, and refuses an address that its map lacks", function()
    local map = {
      word = { holding = 0 }, ready = { holding = 0, bit = 3 }, name = { holding = 4, type = "string", length = 2 },
    }
    local device
    local _, seen = load([[
      local bus = assert(modbus.connect "tcp://192.0.2.1")
      note(bus:read { holding = 0 })
      note(bus:read { holding = 4, count = 2 })
      note((select(3, bus:read { holding = 0, count = 6 })))
      note((bus:write { holding = 4, values = { 0x7778, 0x797a } }))
      note((select(3, bus:read { holding = 1 })))
      note((select(3, bus:write { holding = 5, values = { 1, 2 } })))
    ]], function(simulation)
      device = simulation:modbus(GATEWAY, { map = map, values = { word = 1, name = "ab" } })
      device:set("ready", true)
    end)
    assert.same({ { 9 }, { 0x6162, 0 }, "exception", true, "exception", "exception" }, seen)
    assert.equal("wxyz", device:get "name")
    support.raises("the map has no 'redy'; did you mean 'ready'?", function() device:get "redy" end)
    support.raises("ready takes a boolean, got number", function() device:set("ready", 1) end)
    support.raises("cannot hold 70000", function() device:set("word", 70000) end)
  end)

  it("makes a wrong address stale, though the mirror reads it in one request with right ones", function()
    local simulation = load [[
      local map = { first = { input = 0 }, between = { input = 2 }, last = { input = 4 }, after = { input = 6 } }
      modbus.mirror(tree, modbus.connect "tcp://192.0.2.1", { path = "a", map = map })
    ]]
    simulation:modbus(GATEWAY, { map = { x = { input = 0 }, y = { input = 4 } }, values = { x = 1, y = 2 } })
    simulation:advance(10)
    assert.same({ first = 1, last = 2, stale = false }, simulation.tree:get "a")
  end)

  it("refuses the reads or the writes of one value, until told not to", function()
    local simulation = load(mirrors(GATEWAY))
    local device, tree = simulation:modbus(GATEWAY, { map = MAP, values = { level = 5 } }), simulation.tree
    simulation:advance(100)
    device:set_exceptions("level", { read = 4 })
    device:set_exceptions("speed", { write = 3 })
    simulation:advance(10)
    assert.matches("illegal data value", (select(2, tree:set("a.speed", 1))))
    assert(tree:set("a.run", true))
    assert.same({ run = true, speed = 0, stale = false }, tree:get "a")
    device:set_exceptions("level", {})
    device:set_exceptions("speed", {})
    assert(tree:set("a.speed", 1))
    simulation:advance(10)
    assert.same({ level = 5, run = true, speed = 1, stale = false }, tree:get "a")
    support.raises("unknown option 'reed'", function() device:set_exceptions("run", { reed = 4 }) end)
  end)

  it("keeps values fresh for a day, and lets them expire stale_after from the last poll before it went off", function()
    local simulation = load(mirrors(LINE, "timeout = 20", "period = 10, stale_after = 15"))
    local device = simulation:modbus(LINE, { map = MAP })
    simulation:modbus(LINE, { device = 2, map = MAP })
    simulation:advance(86403)
    device:set_online(false)
    simulation:advance(11)
    assert.equal(0, simulation.tree:get "a.level")
    simulation:advance(2)
    support.fails("stale", simulation.tree:get "a.level")
  end)

  it("is on a line that only one client can have open", function()
    local _, seen = load [[
      local first = assert(modbus.connect "serial:///dev/ttyUSB0")
      note((select(3, modbus.connect "serial:///dev/ttyUSB0?baud=19200")) or "opened")
      first:close()
      assert(modbus.connect "serial:///dev/ttyUSB0")
    ]]
    assert.same({ "locked" }, seen)
  end)

  it("lets time pass for a script that reads with no pause", function()
    local simulation, seen = load([[
      local bus = assert(modbus.connect "tcp://192.0.2.1")
      while true do seen[1] = assert(bus:read { input = 0 })[1] end
    ]], function(simulation) simulation:modbus(GATEWAY, { map = MAP, values = { level = 1 } }) end)
    simulation:advance(0.1)
    assert.same({ 10 }, seen)
  end)

  it("is told from one on another host, and from the script's own server on that port", function()
    local simulation = load [[
      tree:define("level", 9)
      assert(modbus.serve(tree, { listen = "tcp://0.0.0.0:502", map = { level = { input = 0 } } }))
      for i = 1, 3 do
        modbus.mirror(tree, modbus.connect("tcp://192.0.2." .. i), { path = "m" .. i, map = { level = { input = 0 } } })
      end
    ]]
    for i = 1, 2 do simulation:modbus("tcp://192.0.2." .. i, { map = { level = { input = 0 } }, values = { level = i } }) end
    simulation:advance(3)
    local tree = simulation.tree
    assert.same({ 1, 2, true }, { tree:get "m1.level", tree:get "m2.level", tree:get "m3.stale" })
    support.raises("already has device 1", function() simulation:modbus(GATEWAY, { map = MAP }) end)
    support.raises("already has a Modbus device", function() simulation:stream "tcp://192.0.2.1:502" end)
  end)
end)

describe("a stand-in for a stream", function()
  it("feeds and reads a serial line that is already open, and can be unplugged", function()
    local simulation, seen = load [[
      local line = assert(net.connect "serial:///dev/gps?baud=4800")
      line:write "hello\n"
      for text in line:lines() do note(text) end
    ]]
    local gps = simulation:stream "serial:///dev/gps"
    assert.same({ "hello\n", "" }, { gps:read(), gps:read() })
    gps:write "one\r\ntw"
    gps:write "o\n"
    assert.same({ "one", "two" }, seen)
    gps:set_online(false)
    gps:write "lost\n"
    simulation:advance(10)
    assert.is_false(gps:is_connected())
    gps:set_online(true)
    simulation:advance(10)
    gps:write "three\n"
    assert.same({ "one", "two", "three" }, seen)
  end)

  it("greets a script that connects as it loads, and answers it", function()
    local _, seen = load([[
      local scale = assert(net.connect "tcp://192.0.2.1:4001")
      note(scale:read_line())
      scale:write "weight?"
      note(scale:read_line())
    ]], function(simulation)
      simulation:stream("tcp://192.0.2.1:4001", function(bytes) return bytes:upper() .. "\n" end):write "ready\n"
    end)
    assert.same({ "ready", "WEIGHT?" }, seen)
  end)

  it("connects to the script's own server", function()
    local simulation = load [[net.listen("tcp://0.0.0.0:4000", function(peer) peer:write(peer:read_line():reverse()) end)]]
    local client = assert(simulation:connect "tcp://127.0.0.1:4000")
    client:write "abc\n"
    assert.same({ "cba", false }, { client:read(), client:is_connected() })
    support.fails("refused", simulation:connect "tcp://127.0.0.1:4001")
  end)
end)

describe("a stand-in for a program", function()
  it("gives its outcome, from a table or from a function of the arguments and the input", function()
    local upper
    local _, seen = load([[
      note(process.run { "/bin/df" })
      note(process.run({ "upper", "x" }, { input = "abc" }).stdout)
    ]], function(simulation)
      simulation:process("df", { status = 2, stdout = "out", stderr = "err" })
      upper = simulation:process("upper", function(argv, input) return { stdout = argv[2] .. input:upper() } end)
    end)
    assert.same({ { status = 2, stdout = "out", stderr = "err" }, "xABC" }, seen)
    assert.same({ { argv = { "upper", "x" }, input = "abc" } }, upper.runs)
  end)

  it("can outlast a timeout, or run on and be fed", function()
    local monitor
    local simulation, seen = load([[
      note((select(3, process.run({ "gpiomon" }, { timeout = 5 }))))
      for line in assert(process.start { "gpiomon" }).stdout:lines() do note(line) end
    ]], function(simulation) monitor = simulation:process("gpiomon", { delay = math.huge }) end)
    simulation:advance(5)
    monitor:write "rising\n"
    simulation:restart()
    assert.same({ "timeout", "rising" }, seen)
  end)
end)

describe("a stand-in for an HTTP server", function()
  it("answers by the longest prefix, keeps the requests, and can be slow or down", function()
    local simulation, seen = load [[
      m2m.sleep(1)
      local response = http.request("https://example.com/a?b=1", { body = "x", headers = { ["X-Key"] = "k" } })
      note(response.status, response.headers["Content-Type"], response.body)
      note((select(3, http.request("https://example.com/slow", { timeout = 5 }))))
      note((select(3, http.request "https://example.com/down")))
    ]]
    local site = simulation:http("https://example.com", { headers = { ["content-type"] = "text/plain" }, body = "hi" })
    simulation:http("https://example.com/slow", { delay = 6 })
    simulation:http("https://example.com/down", function() end)
    simulation:advance(6)
    assert.same({ { 200, "text/plain", "hi" }, "timeout", "refused" }, seen)
    local request = site.requests[1]
    assert.same({ "POST", "https://example.com/a?b=1", "k", "x" },
      { request.method, request.url, request.headers["x-key"], request.body })
  end)

  it("fails the test if its function does", function()
    local simulation = load "m2m.after(1, function() http.request 'http://example.com' end)"
    simulation:http("http://example.com", function() simulation:advance(1) end)
    assert.error_matches(function() simulation:advance(1) end, "advance cannot be called from a function")
  end)
end)

describe("a peer with no stand-in", function()
  it("is missing", function()
    local simulation, seen = load [[
      note((select(3, net.connect "tcp://192.0.2.1:4001")))
      note((select(3, process.run { "true" })))
      note((select(3, http.request "http://example.com")))
      note((select(3, assert(net.connect "serial:///dev/a"):read(1, 1))))
      note((select(3, assert(modbus.connect "serial:///dev/b"):read { holding = 0 })))
      local marathon = require "m2m.marathon"
      tree:define("x", 1)
      assert(marathon.serve(tree, { exchange = { [100] = "x" } }))
      note(marathon.connect("udp://127.0.0.1"):read { 100 } ~= nil)
      note((select(3, marathon.connect("udp://192.0.2.1"):read { 100 })))
    ]]
    simulation:advance(120)
    assert.same({ "refused", "not_found", "refused", "timeout", "timeout", true, "timeout" }, seen)
  end)
end)
