local m2m = require "m2m"
local m3da = require "m2m.m3da"
local marathon = require "m2m.marathon"
local mmp = require "m2m.mmp"
local resources = require "m2m.loop.resources"
local support = require "spec.support"

describe("an i8 and a u32", function()
  local LEAVES = {
    ["n.small"] = { type = "i8", value = -128, writable = true, persist = true },
    ["n.large"] = { type = "u32", value = 0xffffffff, min = 5, writable = true, persist = true },
  }
  local tree

  before_each(function() tree = m2m.tree(LEAVES) end)

  it("keep their ranges over MarathonTP, and in its exchange list", function()
    local exchange = { [100] = "n.small", [101] = "n.large" }
    local server = assert(marathon.serve(tree, { listen = "udp://127.0.0.1:0", exchange = exchange }))
    local client = assert(marathon.connect(server.address))
    assert.same({ [100] = -128, [101] = 0xffffffff }, (client:read { 100, 101 }))
    assert.same({ [100] = 2, [101] = 2 }, select(4, client:write { [100] = 128, [101] = 1 << 32 }))
    assert.same({
      { index = 100, name = "n.small", type = "Sh", access = "rw", min = -128, max = 127 },
      { index = 101, name = "n.large", type = "Lo", access = "rw", min = 5, max = 0xffffffff },
    }, require("m2m.marathon.exchange.list").records(server))

    local far = m2m.tree()
    assert(marathon.mirror(far, client, { path = "d", exchange = { [101] = { name = "large", type = "u32" } } }))
    assert.equal(0xffffffff, support.eventually(function() return far:get "d.large" end))
    support.fails("range", far:set("d.large", -1))
    assert.equal("", support.take_log())
  end)

  it("keep their types on the bus", function()
    local broker, far = assert(mmp.broker { listen = "tcp://127.0.0.1:0" }), m2m.tree()
    mmp.expose(tree, assert(mmp.connect(broker.address, { name = "a" })))
    mmp.mount(far, "a", assert(mmp.connect(broker.address, { name = "b" })), "a")
    assert.same({ small = -128, large = 0xffffffff }, far:get "a.n")
    assert.matches("of type u32", support.fails("range", far:set("a.n.large", 1 << 32)))
  end)

  it("are written over M3DA, and persist", function()
    local server = assert(m3da.listen "tcp://127.0.0.1:0")
    assert(m3da.uplink(tree, { server = server.address, id = "d" }))
    assert.matches("of type i8", support.fails("refused", server:send("d", "n", { small = 128 }):wait(5)))
    assert(server:send("d", "n", { small = 127, large = 0x80000000 }):wait(5))
    resources.close_all()
    assert.same({ small = 127, large = 0x80000000 }, m2m.tree(LEAVES):get "n")
  end)
end)
