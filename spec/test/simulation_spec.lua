local m2m = require "m2m"
local support = require "spec.support"
local test = require "m2m.test"
local uv = require "luv"

local NOON = 1780315200 -- 2026-06-01T12:00:00Z

local PRELUDE = [[local m2m, m3da = require "m2m", require "m2m.m3da"
local tree = m2m.tree { n = 0, text = "", kept = { value = 0, persist = true, writable = "authenticated" } }
local function connect(options)
  options = options or {}
  options.server, options.id = "tcp://127.0.0.1", "a"
  return assert(m3da.uplink(tree, options))
end
local function count() tree:set("n", tree:get "n" + 1) end
]]

local function load(source, options)
  local simulation = test.load(support.file("script.lua", PRELUDE .. source), options)
  support.after_test(function() simulation:close() end)
  return simulation
end

local function write(path, text)
  assert(assert(io.open(path, "w")):write(text)):close()
end

local function error_of(fn, ...)
  local succeeded, message = pcall(fn, ...)
  assert.is_false(succeeded)
  return message
end

local function column(bodies, key)
  local values = {}
  for i, body in ipairs(bodies) do values[i] = body[key] end
  return values
end

describe("a simulation's clock", function()
  it("fires every timer at its own time, and those of one time in the order that they were set", function()
    local seen = {}
    local simulation = load([[
      local seen, start = require "seen", m2m.now()
      local function note(name) return function() seen[#seen + 1] = ("%s %g"):format(name, m2m.now() - start) end end
      for _, name in ipairs { "a", "b", "c", "d" } do m2m.after(2, note(name)) end
      m2m.every(1.5, note "every")
      m2m.after(1, note "cancelled"):cancel()
      m2m.spawn(function() m2m.sleep(0.25) note "task" () end)
      m2m.after(3.001, note "late")
    ]], { modules = { seen = seen } })
    simulation:advance(3)
    assert.same({ "task 0.25", "every 1.5", "a 2", "b 2", "c 2", "d 2", "every 3" }, seen)
  end)

  it("neither loses a beat nor drifts with periods and steps of a tenth of a second", function()
    local simulation = load("m2m.every(0.1, count)", { time = NOON })
    for step = 1, 1000 do
      simulation:advance(0.1)
      assert.equal(step, simulation.tree:get "n")
    end
    simulation:advance(900)
    assert.same({ 10000, NOON + 1000 }, { simulation.tree:get "n", simulation:time() })
  end)

  it("is what os.time, os.date, cron, reports and luv's timers see, in the script alone", function()
    local before = { os.time(), m2m.now() }
    local simulation = load([[
      local uplink = connect()
      uplink:report("n", { period = 21600 })
      m2m.cron("0 * * * *", function() tree:set("text", os.date "!%F %T " .. os.time()) end)
      require("luv").new_timer():start(3600000, 3600000, count)
    ]], { time = NOON })
    simulation:advance(86400)
    assert.matches("^2026%-06%-02 1[12]:[034][05]:00 1780", simulation.tree:get "text") -- in any time zone
    assert.equal(24, simulation.tree:get "n")
    assert.same({ NOON, NOON + 21600, NOON + 43200, NOON + 64800, NOON + 86400 }, column(simulation:records "", "timestamp"))
    assert.is_true(os.time() - before[1] < 600 and m2m.now() - before[2] < 600)
  end)

  it("runs a main chunk that never ends, and one that polls the clock", function()
    local simulation = load "while true do count() m2m.sleep(10) end"
    simulation:advance(30)
    assert.equal(4, simulation.tree:get "n")
    simulation = load "local due = m2m.now() + 0.005; while m2m.now() < due do m2m.sleep(0) end; count()"
    assert.equal(1, simulation.tree:get "n")
  end)

  it("passes while a call of the test waits, for an hour at most", function()
    local simulation = load([[tree:define("slow", { command = function(args) m2m.sleep(args[1]) return "done" end })]],
      { time = NOON })
    assert.same({ "done", NOON + 5 }, { simulation.tree:call("slow", { 5 }), simulation:time() })
    support.raises("still waits after 3600 simulated seconds", function() simulation.tree:call("slow", { 4000 }) end)
  end)
end)

describe("a simulation's server", function()
  it("gets what was stored during an outage, once and in order, through a restart", function()
    local simulation = load [[
      local uplink = connect()
      m2m.every(10, function()
        tree:set("kept", tree:get "kept" + 1)
        uplink:push("meter", { kept = tree:get "kept" })
      end)
    ]]
    simulation:advance(20)
    simulation:set_online(false)
    simulation:advance(20)
    simulation:restart(100)
    simulation:advance(10)
    assert.same({ 1, 2, 3, 4, 5 }, column(simulation:records "meter", "kept"))
    assert.same({ 1, 2 }, column(simulation:delivered "meter", "kept"))
    assert.is_false(simulation.tree:get "@sys.uplinks.default.connected")
    simulation:set_online(true)
    simulation:restart()
    assert.same({ 1, 2, 3, 4, 5 }, column(simulation:delivered "meter", "kept"))
    assert.same({}, simulation:records "other")
  end)

  it("waits for a policy, and loses an outbox in memory at a restart", function()
    local simulation = load [[
      local uplink = connect { durability = "memory", policies = { slow = { latency = 60 } } }
      uplink:push("x", { at = os.time() }, { policy = "slow" })
    ]]
    simulation:restart(30)
    simulation:advance(59)
    assert.same({ 2, 0 }, { #simulation:records "x", #simulation:delivered "x" })
    simulation:advance(1)
    assert.same({ simulation:records("x")[2] }, simulation:delivered "x")
  end)

  it("has no record that a full outbox refused", function()
    local simulation = load [[
      local uplink = connect { max_outbox = 1024 }
      while uplink:push("x", { text = ("x"):rep(100) }) do count() end
    ]]
    assert.equal(simulation.tree:get "n", #simulation:delivered "x")
    assert.equal(simulation.tree:get "n", #simulation:records "x")
  end)

  it("answers a record that asks for it, and takes records at once whatever the year", function()
    local simulation = load([[connect():push("x", {}, { on_response = count })]], { time = 1000 })
    assert.same({ 1, { { timestamp = 1000 } } }, { simulation.tree:get "n", simulation:delivered "x" })
  end)

  it("sends writes and commands as an authenticated operator, and returns what that would get", function()
    local simulation = load [[
      tree:define("who", { writable = "authenticated", command = function(args, caller)
        m2m.sleep(2)
        return { args[1], caller.protocol, caller.authenticated }
      end })
      connect()
    ]]
    assert.is_true(simulation:command("", { kept = 1 }))
    assert.is_true(simulation:command("kept", 2))
    assert.equal(2, simulation.tree:get "kept")
    assert.equal('[7,"m3da",true]', simulation:command("who", { 7 }))
    assert.equal("n is read-only", support.fails("refused", simulation:command("n", 1)))
  end)

  it("keeps a command until it is online", function()
    local simulation = load "connect()"
    simulation:set_online(false)
    support.fails("queued", simulation:command("kept", 3))
    assert.equal(0, simulation.tree:get "kept")
    simulation:set_online(true)
    assert.equal(3, simulation.tree:get "kept")
    assert.matches("has no uplink", support.fails("queued", load(""):command("kept", 3)))
  end)
end)

describe("a simulation's restart", function()
  it("keeps only what persists, and ends the old timers and the handlers that wait", function()
    local seen = {}
    local simulation = load([[
      starts = (starts or 0) + 1
      tree:set("text", starts .. " " .. arg[1] .. " " .. ...)
      assert(require("m2m.marathon").serve(tree, { exchange = { [100] = "n" } }))
      m2m.every(1, function() table.insert(require "seen", "beat") end)
      tree:watch("n", function()
        require("m2m.loop.future").new():wait(5)
        table.insert(require "seen", "handler")
      end)
    ]], { args = { "a" }, modules = { seen = seen } })
    local tree = simulation.tree
    tree:set("n", 1)
    tree:set("kept", 2)
    simulation:restart(10)
    simulation:advance(1)
    assert.same({ { n = 0, kept = 2, text = "1 a a" }, { "beat" }, 1 }, { tree:get "", seen, tree:get "@sys.uptime" })
  end)

  it("starts a script that has stopped or exited, which ends neither the test nor the clock", function()
    for _, ending in ipairs { "m2m.stop()", "os.exit(0) error 'went on'" } do
      local simulation = load("m2m.every(1, count) m2m.after(2.5, function() " .. ending .. " end)", { time = NOON })
      simulation:advance(10)
      assert.same({ 2, NOON + 10 }, { simulation.tree:get "n", simulation:time() })
      simulation:restart()
      simulation:advance(1)
      assert.equal(1, simulation.tree:get "n")
    end
  end)
end)

describe("an error in a simulated script", function()
  for what, source in pairs {
    timer = "m2m.after(5, fail)", task = "m2m.spawn(function() m2m.sleep(5) fail() end)",
    watcher = "tree:watch('n', fail) m2m.after(5, count)", ["main chunk"] = "m2m.sleep(5) fail()",
  } do
    it("fails the test with its traceback, from a " .. what, function()
      local simulation = load("local function fail() error 'broken' end\n" .. source, { time = NOON })
      local message = error_of(simulation.advance, simulation, 60)
      assert.matches("^5 s into the simulation, .*script.lua:9: broken\nstack traceback:.*script.lua:9", message)
      assert.equal(NOON + 5, simulation:time())
    end)
  end

  it("is raised by the call that caused it, and once", function()
    local simulation = load "tree:watch('kept', function() error 'broken' end) connect()"
    assert.matches("broken", error_of(simulation.tree.set, simulation.tree, "kept", 1))
    assert.matches("broken", error_of(simulation.command, simulation, "kept", 2))
    simulation:advance(1)
  end)

  it("fails the load, as do bad syntax, an exit with a failure and a loop in which no time passes", function()
    assert.matches("script.lua:9: broken", error_of(load, "error 'broken'"))
    assert.matches("script.lua:9: .* near <eof>", error_of(load, "if"))
    assert.matches("script.lua:9: module 'missing' not found", error_of(load, "require 'missing'"))
    assert.matches("os.exit(3)", error_of(load, "os.exit(3)"), 1, true)
    assert.matches("always busy", error_of(load, "m2m.spawn(function() while true do m2m.sleep(0) end end)"))
  end)

  it("is a loop that never waits, wherever it runs and though it catches the error", function()
    for _, source in ipairs {
      "while true do end", "local due = m2m.now() + 1 m2m.after(0, function() repeat until m2m.now() > due end)",
      "m2m.spawn(function() while true do pcall(function() while true do end end) end end)",
      "coroutine.wrap(function() while true do tree:get 'n' end end)()",
    } do
      assert.matches("script.lua:%d+: stopped after 0.2 s without waiting", error_of(load, source, { time_limit = 0.2 }))
    end
  end)

  it("is not a pause in a debugger, whose hook stays", function()
    local function hook() end
    debug.sethook(hook, "", 1000000)
    support.after_test(debug.sethook)
    load("local start = os.clock() repeat until os.clock() > start + 0.05", { time_limit = 0.01 })
    assert.equal(hook, (debug.gethook()))
  end)

  it("is not what the script only logs", function()
    assert.equal("warn low\nerror high", load("m2m.log.warn 'low' m2m.log.error 'high'"):log())
    assert.equal("", support.take_log())
  end)
end)

describe("simulations", function()
  it("side by side share no clock, global, library, module, state, port or limit of the log", function()
    local folder = support.folder()
    write(folder .. "/counter.lua", "from_module = true return { count = 0 }")
    write(folder .. "/main.lua", PRELUDE .. [[
      assert(not (leak or string.twice or math.leak or describe))
      leak, math.leak = true, true
      function string.twice(text) return text .. text end
      local counter = require "counter"
      assert(from_module and load "return leak" ())
      assert(require("m2m.marathon").serve(tree, { exchange = { [100] = "n" } }))
      m2m.every(1, function()
        counter.count = counter.count + 1
        tree:set("kept", tree:get "kept" + 1)
        tree:set("text", tostring(counter.count):twice())
      end)
      for _ = 1, 20 do tree:set("n", 0.5) end
    ]])
    local first <close> = test.load(folder .. "/main.lua", { time = NOON })
    local second <close> = test.load(folder .. "/main.lua", { time = NOON })
    first:advance(3)
    second:advance(1)
    assert.same({ 3, "33", NOON + 3 }, { first.tree:get "kept", first.tree:get "text", first:time() })
    assert.same({ 1, "11", NOON + 1 }, { second.tree:get "kept", second.tree:get "text", second:time() })
    assert.matches("give it a 'type'", first:log())
    assert.equal(first:log(), second:log())
    assert.same({}, { rawget(_G, "leak"), rawget(_G, "from_module"), ("").twice, package.loaded.counter })
  end)

  it("open no descriptor, run no program and touch no state directory", function()
    local function descriptors()
      local listing, count = assert(uv.fs_scandir "/proc/self/fd"), 0
      while uv.fs_scandir_next(listing) do count = count + 1 end
      return count
    end
    local marker, before = support.folder() .. "/marker", descriptors()
    local simulation = load([[
      assert(require("m2m.marathon").serve(tree, { exchange = { [100] = "n" } }))
      assert(require("m2m.mmp").broker { listen = "tcp://127.0.0.1:0" })
      assert(not os.execute("touch " .. arg[1]) and not io.popen("touch " .. arg[1]))
      connect():report "kept"
      tree:set("kept", 1)
    ]], { args = { marker } })
    simulation:advance(60)
    assert.equal(before, descriptors())
    assert.is_nil(uv.fs_stat(marker))
    assert.is_nil(uv.fs_scandir_next(assert(uv.fs_scandir(require("m2m.state.directory").chosen))))
    assert.matches("luv's new_tcp is not simulated", error_of(load, "require('luv').new_tcp()"))
  end)

  it("are collected whole, closed or not", function()
    local path, trees = support.file("script.lua", PRELUDE .. "connect() m2m.every(1, count) require('trees')[tree] = true"),
      setmetatable({}, { __mode = "k" })
    test.load(path, { modules = { trees = trees } })
    test.load(path, { modules = { trees = trees } }):close()
    for _ = 1, 3 do collectgarbage() end
    assert.is_nil(next(trees))
  end)

  it("run an application's folder, with its modules and its files", function()
    local folder = support.folder()
    write(folder .. "/name.lua", "return 'tank'")
    write(folder .. "/map.csv", "name,input\nlevel,0\n")
    write(folder .. "/main.lua", PRELUDE .. [[
      local modbus = require "m2m.modbus"
      assert(modbus.mirror(tree, assert(modbus.connect "serial:///dev/a"), { path = require "name", map = "map.csv" }))
    ]])
    local simulation <close> = test.load(folder)
    simulation:modbus("serial:///dev/a", { map = "map.csv", values = { level = 7 } })
    simulation:advance(1)
    assert.equal(7, simulation.tree:get "tank.level")
  end)

  it("refuse misuse at the test's own line", function()
    local simulation = load "connect():push('x', {})"
    support.raises("cannot open missing.lua", function() test.load "missing.lua" end)
    support.raises("unknown option 'tim'; did you mean 'time'?", function() test.load("x.lua", { tim = 1 }) end)
    support.raises("'args' must be a list of strings", function() test.load("x.lua", { args = { 1 } }) end)
    support.raises("'seconds' must be a finite number", function() simulation:advance(math.huge) end)
    support.raises("call it with a colon", function() simulation.advance(1) end)
    support.raises("tree:get", function() simulation.tree:get "a..b" end)
    support.raises("simulation:command", function() simulation:command("x", { f = print }) end)
    support.raises("has not made a tree", function() test.load(support.file("empty.lua", "")).tree:get "x" end)
    simulation:close()
    support.raises("the simulation is closed", function() simulation:advance(1) end)
    assert.equal(1, #simulation:records "x")
  end)
end)
