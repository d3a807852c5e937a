local m2m = require "m2m"
local m3da = require "m2m.m3da"
local marathon = require "m2m.marathon"
local process = require "spec.support.process"
local raw = require "spec.support.raw"
local support = require "spec.support"

local PEER = { protocol = "test", peer = "somewhere", authenticated = false }

describe("a mirror", function()
  local remote, server, tree, client

  local function serve(where)
    local exchange = { [100] = "level", [101] = "mode", [102] = { path = "note", escape = true } }
    server = assert(marathon.serve(remote, { listen = where or "udp://127.0.0.1:0", exchange = exchange }))
  end

  local function await_stale(stale)
    support.eventually(function() return tree:get "dev.stale" == stale end)
  end

  before_each(function()
    remote, tree = m2m.tree {
      level = { type = "f32", value = 84.83 }, mode = { type = "u8", value = 1, writable = true, max = 5 },
      note = { value = "a:b", writable = true },
    }, m2m.tree()
    serve()
    client = assert(marathon.connect(server.address))
  end)

  it("takes the device's type over that of its list, and says so once", function()
    assert(marathon.mirror(tree, client, { path = "dev", period = 0.01, exchange = { [100] = { name = "n", type = "i32" } } }))
    await_stale(false)
    support.run_for(1)
    assert.same({ 84.83, "warn marathon: dev.n: the device gives f32, not i32" }, { tree:get "dev.n", support.take_log() })
  end)

  it("brings values into a branch with their types, and tells watchers of changes", function()
    local heard = {}
    tree:watch("dev.tank", function(value, _, caller) heard[#heard + 1] = { value, caller.peer } end)
    assert(marathon.mirror(tree, client, { path = "dev", period = 0.01, exchange = {
      [100] = "tank.level", [101] = "mode", [102] = { name = "note", escape = true }, [104] = "gone",
    } }))
    support.fails("stale", tree:get "dev.mode")
    await_stale(false)
    assert.same({ tank = { level = 84.83 }, mode = 1, note = "a:b", stale = false }, tree:get "dev")
    assert.matches("index 104: not in the exchange list", support.fails("no_value", tree:get "dev.gone"))
    remote:set("level", 1)
    support.eventually(function() return heard[2] end)
    support.run_for(1)
    assert.same({ { 84.83, server.address }, { 1, server.address } }, heard)
    assert.equal(1, #support.logged)
    local again = assert(marathon.serve(tree, { listen = "udp://127.0.0.1:0", exchange = { [100] = "dev.mode" } }))
    assert.equal("{1.1:A:1:1:0:By:1}", raw.udp():ask("{1.1:R:1:1:100}", again.address))
  end)

  it("passes writes through, with the device's refusals and the list's rights", function()
    local list = support.file("list.csv", "index,name,type,access,escape\n101,mode,By,rw,\n102,note,St,r,yes\n")
    local mirror = assert(marathon.mirror(tree, client, { path = "dev", exchange = list }))
    assert.is_true(tree:set("dev.mode", 4, PEER) and tree:set("dev.note", "{x}"))
    assert.same({ 4, "{x}", 4 }, { remote:get "mode", remote:get "note", tree:get "dev.mode" })
    assert.matches("index 101: refused", support.fails("refused", tree:set("dev.mode", 6)))
    support.fails("read_only", tree:set("dev.note", "x", PEER))
    local writing = m2m.spawn(tree.set, tree, "dev.mode", 3)
    mirror:close()
    support.fails("closed", writing:join())
    support.fails("closed", tree:set("dev.mode", 2))
    support.fails("stale", tree:get "dev.mode")
  end)

  it("goes stale while its request is still being retried, and comes back", function()
    local exchange = {}
    for index = 0, 17 do exchange[index] = "v" .. index end
    assert(marathon.mirror(tree, client, { path = "dev", exchange = exchange }))
    await_stale(false)
    support.take_log()
    server:close()
    for _ = 1, 4 do support.advance(1) end
    assert.is_true(tree:get "dev.v0")
    for _ = 1, 100 do support.advance(1) end
    assert.same({ stale = true }, tree:get "dev")
    assert.matches("no answer from " .. server.address, support.fails("stale", tree:get "dev.v0"), 1, true)
    support.fails("stale", tree:set("dev.v0", false))
    assert.matches("^warn marathon: dev is stale[^\n]*$", support.take_log())
    serve(server.address)
    support.eventually(function() return support.advance(1) or tree:get "dev.stale" == false end)
    assert.equal(3000, tree:get "dev.v17")
  end)

  it("names what is wrong with its list", function()
    local function mirror(exchange) return marathon.mirror(tree, client, { path = "dev", exchange = exchange }) end
    support.fails("not_found", mirror "/no/such.csv")
    assert.matches("is the mirror's own", support.fails("malformed", mirror { [100] = "stale" }))
    support.raises("exchange[100]: bad path 'a b'", function() mirror { [100] = "a b" } end)
    support.raises("'exchange' must be", function() mirror() end)
  end)

  it("makes the gateway example, from the list that m2m check prints", function()
    local script = support.file("device.lua", [[require("m2m.marathon").serve(require("m2m").tree(), {
      exchange = { [100] = { name = "level", type = "f32" }, [101] = { name = "mode", type = "u8", writable = true } } })]])
    local list = support.file("device.csv", select(2, process.m2m("check", script, "--csv"):wait()))
    local report
    local cloud = assert(m3da.listen("tcp://127.0.0.1:0", { on_message = function(message) report = message.body end }))
    process.m2m("run", "examples/gateway.lua", "--", server.address, list, cloud.address, "0.05")
    assert.is_true(cloud:send("gateway", "device", { mode = 3 }):wait(10))
    support.eventually(function() return report and report.mode == 3 and report.level end)
    assert.same({ 3, 84.83, false }, { remote:get "mode", report.level, report.stale })
  end)
end)
