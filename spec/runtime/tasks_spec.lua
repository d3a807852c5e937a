local m2m = require "m2m"
local process = require "spec.support.process"
local support = require "spec.support"

describe("a task", function()
  it("starts at once, takes turns with others, and gives its results to join", function()
    local order = {}
    local function worker(name, delay)
      order[#order + 1] = name
      m2m.sleep(delay)
      order[#order + 1] = name
      return name, delay
    end
    local slow, fast = m2m.spawn(worker, "slow", 0.03), m2m.spawn(worker, "fast", 0)
    assert.same({ "slow", 0.03 }, { slow:join() })
    assert.same({ "fast", 0 }, { fast:join() })
    assert.same({ "slow", "fast", "fast", "slow" }, order)
    assert.is_true(m2m.spawn(function() end):join())
  end)

  it("has its error logged with a traceback, and harms no other", function()
    local failing = m2m.spawn(function()
      m2m.sleep(0)
      error "broken"
    end)
    assert.matches("tasks_spec.lua:%d+: broken", support.fails("failed", failing:join()))
    assert.matches("broken\n    stack traceback:.*tasks_spec.lua", support.take_log())
  end)

  it("is cancelled where it waits, and its variables are closed", function()
    local closed, resumed = false, false
    local sleeper = m2m.spawn(function()
      local _ <close> = setmetatable({}, { __close = function() closed = true end })
      m2m.sleep(5)
      resumed = true
    end)
    local joiner = m2m.spawn(sleeper.join, sleeper)
    assert.same({ true, false }, { sleeper:cancel(), sleeper:cancel() })
    support.advance(6)
    assert.same({ true, false }, { closed, resumed })
    support.fails("cancelled", joiner:join())
  end)

  it("that cancels itself ends at its next wait", function()
    local steps, own = 0, nil
    own = m2m.spawn(function()
      for _ = 1, 5 do
        m2m.sleep(0)
        own:cancel()
        steps = steps + 1
      end
    end)
    support.run_for(1)
    assert.equal(1, steps)
  end)

  it("can be joined with a timeout", function()
    local sleeper <close> = m2m.spawn(m2m.sleep, 100)
    support.fails("timeout", sleeper:join(0.01))
  end)

  it("may spawn others to any depth, and may yield", function()
    local function descend(depth)
      coroutine.yield()
      return depth == 0 and 0 or 1 + m2m.spawn(descend, depth - 1):join()
    end
    local function nest(depth) return depth == 0 and 0 or 1 + m2m.spawn(nest, depth - 1):join() end
    assert.same({ 20, 500 }, { m2m.spawn(descend, 20):join(), m2m.spawn(nest, 500):join() })
  end)

  it("is told when it cannot wait", function()
    local places = {
      function() table.sort({ 2, 1 }, function() m2m.sleep(0) end) end,
      coroutine.wrap(function() m2m.sleep(0) end),
    }
    for _, place in ipairs(places) do
      assert.matches("tasks_spec.lua:%d+: cannot wait here", select(2, m2m.spawn(pcall, place):join()))
    end
  end)
end)

describe("a timer", function()
  before_each(support.freeze)

  it("fires once, never early, in order, unless cancelled", function()
    local fired = {}
    for _, delay in ipairs { 3, 1, 2 } do m2m.after(delay, function() fired[#fired + 1] = delay end) end
    m2m.after(1, error):cancel()
    support.advance(0.999)
    assert.same({}, fired)
    support.advance(60)
    assert.same({ 1, 2, 3 }, fired)
  end)

  it("repeats without drift, and does not make up for missed beats", function()
    local start, times = m2m.now(), {}
    local _ <close> = m2m.every(10, function() times[#times + 1] = m2m.now() - start end)
    for _, step in ipairs { 12, 8, 35, 4, 1 } do support.advance(step) end
    assert.same({ 12, 20, 55, 60 }, times)
  end)

  it("skips a beat while its handler waits, and goes on after an error", function()
    local calls = 0
    local _ <close> = m2m.every(1, function()
      calls = calls + 1
      m2m.sleep(calls == 1 and 2.5 or 0)
      error "broken"
    end)
    for _ = 1, 10 do support.advance(0.5) end
    assert.equal(3, calls)
    assert.matches("a timer failed", support.take_log())
  end)

  it("can cancel itself", function()
    local calls, timer = 0, nil
    timer = m2m.every(1, function()
      calls = calls + 1
      timer:cancel()
    end)
    for _ = 1, 3 do support.advance(1) end
    assert.equal(1, calls)
  end)

  it("names a wrong argument", function()
    support.raises("m2m.after: 'seconds' must be", function() m2m.after(-1, print) end)
    support.raises("m2m.after: 'fn' must be a function", function() m2m.after(1) end)
    support.raises("m2m.every: 'seconds' must be", function() m2m.every(0, print) end)
    support.raises("m2m.sleep: 'seconds' must be", function() m2m.sleep(0 / 0) end)
  end)
end)

describe("a plain Lua script", function()
  local function run(source) return process.lua('local m2m = require "m2m" ' .. source):wait() end

  it("runs the loop until nothing is left", function()
    assert.same({ 0, "timer\nend\n", "" }, { run [[
      m2m.after(0.01, function() print "timer" end)
      m2m.after(1000, error):cancel()
      m2m.run()
      print "end"]] })
  end)

  it("is stopped from a task, even before it runs the loop", function()
    assert.same({ 0, "", "" }, { run [[
      m2m.every(1000, error)
      m2m.spawn(m2m.stop)
      m2m.run()
      m2m.after(0, function() m2m.run() m2m.stop() end)
      m2m.run()]] })
  end)

  it("is ended by Ctrl-C while it is idle", function()
    local script = process.lua 'local m2m = require "m2m" m2m.after(0, function() print "up" end) m2m.sleep(100)'
    script:await("out", "up")
    local status, _, err = script:stop "sigint"
    assert.same({ 1, "lua5.4: interrupted!" }, { status, err:match "^[^\n]*" })
  end)

  it("is told of a wait that nothing could end", function()
    local status, _, err = run [[
      local a, b
      a = m2m.spawn(function() m2m.sleep(0) b:join() end)
      b = m2m.spawn(function() a:join() end)
      a:join()]]
    assert.equal(1, status)
    assert.matches("script.lua:4: this would wait for ever", err)
  end)

  it("ends cleanly with things open, half closed or in flight", function()
    assert.same({ 0, "", "" }, { run [[
      local broker = assert(require("m2m.mmp").broker { listen = "tcp://localhost:0" })
      assert(require("m2m.mmp").connect(broker.address, { name = "a" }))
      local server = assert(require("m2m.m3da").listen "tcp://127.0.0.1:0")
      assert(require("m2m.m3da").uplink(m2m.tree(), { server = server.address, id = "a" }))
      m2m.sleep(0)
      assert(require("m2m.marathon").serve(m2m.tree(), { listen = "udp://127.0.0.1:0" })):close()]] })
  end)

  it("gets no globals from us, and loads libraries only when it needs them", function()
    assert.same({ 0, "", "" }, { process.lua([[
      setmetatable(_G, { __newindex = function(_, name) error("set " .. name) end })
      require("m2m.bysant").encode { 1 }
      assert(not package.loaded.luv)
      for _, name in ipairs { "m2m", "m2m.m3da", "m2m.marathon", "m2m.mmp", "m2m.xtea" } do require(name) end
      assert(not package.loaded["m2m.sys.sqlite"] and not package.loaded["m2m.sys.json"])]]):wait() })
  end)

  it("does not wake while it is idle", function()
    local _, out = run [[
      local function switches()
        return io.open("/proc/self/status"):read("a"):match "\nvoluntary_ctxt_switches:%s*(%d+)"
      end
      assert(require("m2m.marathon").serve(m2m.tree(), { listen = "udp://127.0.0.1:0" }))
      m2m.every(3600, error)
      local before = switches()
      m2m.sleep(0.5)
      print(switches() - before)]]
    assert.is_true(tonumber(out) <= 2, out)
  end)
end)

describe("the log", function()
  it("keeps each entry on one line, and survives a wrong format", function()
    m2m.log.info("got %s", "a\nERROR forged\27[2J\xff")
    m2m.log.warn("%d items", "many")
    m2m.log.info "100% °C"
    m2m.log.debug "hidden"
    assert.equal("info got a\\x0AERROR forged\\x1B[2J\\xFF\nwarn %d items many\ninfo 100% °C", support.take_log())
  end)

  it("limits what a peer can cause, and says how much it left out", function()
    local log = require "m2m.base.log"
    for i = 1, 100 do log.limited("noise %d", i) end
    assert.equal(10, #support.logged)
    support.advance(11)
    log.limited("noise %d", 101)
    assert.equal("warn noise 101 (and 90 more like it, not logged)", support.logged[11])
  end)

  it("goes to standard error, at the level in M2M_LOG", function()
    local _, out, err = process.lua('require("m2m").log.debug("%d", 7)', { M2M_LOG = "debug" }):wait()
    assert.equal("", out)
    assert.matches("^%d+%-%d%d%-%d%dT[%d:]+Z DEBUG 7\n$", err)
  end)

  it("takes that level in either case, and names one that it does not know", function()
    local source = 'require("m2m").log.info "up"'
    assert.same({ 0, "", "" }, { process.lua(source, { M2M_LOG = "WARN" }):wait() })
    assert.matches("^%S+ INFO  up\n$", select(3, process.lua(source, { M2M_LOG = "" }):wait()))
    assert.matches("WARN  $M2M_LOG is 'verbose': the level must be debug, .* INFO  up\n$",
      select(3, process.lua(source, { M2M_LOG = "verbose" }):wait()))
  end)
end)
