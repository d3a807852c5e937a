local Agent = require "spec.support.agent"
local collector = require "spec.support.collector"
local log = require "m2m.base.log"
local m2m = require "m2m"
local m3da = require "m2m.m3da"
local marathon = require "m2m.marathon"
local mmp = require "m2m.mmp"
local support = require "spec.support"

describe("@sys", function()
  after_each(function() log.set_level "info" end)

  it("shows how the agent is doing, and stays out of the root", function()
    local tree, server = m2m.tree { x = 1 }, collector()
    local uplink = assert(m3da.uplink(tree, { server = server.address, id = "dev", name = "main link" }))
    uplink:push("p", {})
    assert(uplink:flush())
    uplink:push("p", {}, { policy = "manual" })
    for n = 1, 12 do m2m.log.error("fault %d %s", n, ("é"):rep(1000)) end
    support.take_log()
    local sys = tree:get "@sys"
    assert.same({ x = 1 }, tree:get "")
    assert.same({ m2m.version, "info", "none" }, { sys.version, sys.log.level, sys.update.state })
    assert.is_true(sys.uptime >= 11 and sys.memory.heap > 1e5 and sys.memory.resident > sys.memory.heap)
    assert.same(uplink:stats(), sys.uplinks.main_link)
    assert.same({ true, 1 }, { sys.uplinks.main_link.connected, tree:get "@sys.uplinks.main_link.held" })
    assert.same({ 10, sys.errors.last }, { #sys.errors.recent, tree:get "@sys.errors.recent[1]" })
    assert.matches("Z fault 12 é.*é%.%.%.$", sys.errors.last)
    assert.is_true(#sys.errors.last <= 900 and utf8.len(sys.errors.last) > 0)
    support.fails("not_found", tree:get "@sys.uplinks.other.queued")
  end)

  it("gives way to a script's own leaves", function()
    local tree = m2m.tree { ["@sys.version"] = "mine", ["@sys.log"] = 5 }
    tree:define("@sys.serial", "B-17")
    local sys = tree:get "@sys"
    assert.same({ "mine", 5, "B-17", "number" }, { sys.version, sys.log, sys.serial, type(sys.uptime) })
  end)

  --- Gives whether each protocol could set the log level, and whether two could run a command.
  local function try_all(tree, password)
    local server = collector(nil, { credentials = password and { dev = password } })
    assert(m3da.uplink(tree, { server = server.address, id = "dev", password = password }))
    local device = assert(marathon.serve(tree, { listen = "udp://127.0.0.1:0", exchange = { [100] = "@sys.log.level" } }))
    local broker = assert(mmp.broker { listen = "tcp://127.0.0.1:0" })
    mmp.expose(tree, assert(mmp.connect(broker.address, { name = "dev" })))
    local bus, client = assert(mmp.connect(broker.address, { name = "test" })), assert(marathon.connect(device.address))
    assert.same({ [100] = "info" }, (client:read { 100 }))
    local function changed(done) return done ~= nil, log.level() == "warn", log.set_level "info" end
    local function agreed(done, is_changed) return assert.equal(done, is_changed) and done end
    return {
      agreed(changed(client:write { [100] = "warn" })),
      agreed(changed(bus:send("dev", "set", "@sys.log.level", "warn"))),
      agreed(changed(server:send("dev", "", { ["@sys.log.level"] = "warn" }):wait(5))),
      bus:send("dev", "call", "@sys.commands.connect") ~= nil,
      server:send("dev", "@sys.commands.connect"):wait(5) ~= nil,
    }
  end

  it("takes no change from a caller that is not authenticated", function()
    assert.same({ false, false, false, false, false }, try_all(m2m.tree()))
    for _, name in ipairs { "commands.restart", "update.part", "update.install" } do
      assert.matches("authenticated", support.fails("read_only", m2m.tree():call("@sys." .. name, {}, { protocol = "mmp" })))
    end
  end)

  it("takes changes by signed M3DA", function()
    assert.same({ false, false, true, false, true }, try_all(m2m.tree(), "secret"))
  end)

  it("takes changes from anyone if the script says so", function()
    assert.same({ true, true, true, true, true }, try_all(m2m.tree(nil, { allow_unauthenticated_sys = true })))
  end)

  it("connects now, whatever the policy and the back-off", function()
    support.freeze()
    local tree, where = m2m.tree(), require("spec.support.raw").vacant_address()
    local uplink = assert(m3da.uplink(tree, { server = where, id = "dev" }))
    uplink:push("p", { n = 1 }, { policy = "manual" })
    support.eventually(function() return uplink:stats().last_error end)
    local server = collector(where)
    assert(tree:call "@sys.commands.connect")
    support.eventually(function() return server.numbers[1] end)
    assert.matches("must be debug", support.fails("refused", tree:set("@sys.log.level", "loud")))
    assert.matches("only m2m run", support.fails("refused", tree:call "@sys.commands.restart"))
  end)

  it("restarts the agent in place, once", function()
    local server = collector(nil, { credentials = { dev = "secret" } })
    local agent = Agent.start(([[
      leaked = io.open(arg[0])
      assert(m3da.uplink(m2m.tree(), { server = %q, id = "dev", password = "secret" })):push("p", { n = tonumber(...) })
      require("luv").chdir "/"]]):format(server.address), "--", "7")
    support.eventually(function() return server.numbers[1] end)
    assert.is_true(server:send("dev", "@sys.commands.restart"):wait(10))
    support.eventually(function() return server.numbers[2] end)
    assert.same({ 1, 0 }, { agent:descriptors(agent.script), (agent.process:stop()) })
    assert.same({ 7, 7 }, server.numbers)
  end)
end)
