local directory = require "m2m.state.directory"
local m2m = require "m2m"
local m3da = require "m2m.m3da"
local marathon = require "m2m.marathon"
local mmp = require "m2m.mmp"
local raw = require "spec.support.raw"
local resources = require "m2m.loop.resources"
local support = require "spec.support"
local uv = require "luv"

describe("a validator", function()
  local tree

  local function start(handler, persist)
    tree = m2m.tree {
      ["set.start"] = { value = 20, max = 100, writable = true, set = handler, persist = persist },
      ["set.stop"] = { value = 80, max = 100, writable = true, set = handler, persist = persist },
      note = { value = 0, writable = true },
    }
    tree:validate("set", function(set)
      if set.start >= set.stop then return nil, "start must be below stop" end
    end)
  end

  local function set_both(low, high)
    return tree:set_many { { path = "set.start", value = low }, { path = "set.stop", value = high } }
  end

  local function expect(low, high, note)
    assert.same({ set = { start = low, stop = high }, note = note or 0 }, tree:get "")
  end

  before_each(function() start() end)

  it("refuses the script's own write, before its handler", function()
    start(error)
    assert.equal("start must be below stop", support.fails("refused", tree:set("set.start", 80)))
    support.fails("range", tree:set("set.stop", 101))
    assert(tree:set("note", 1))
    expect(20, 80, 1)
  end)

  it("gets nested branches, lists and the caller, and refuses with false or an error", function()
    local seen, caller = {}, { protocol = "mmp" }
    tree:define("a.list[2].x", { type = "f64", writable = true })
    tree:validate("a", function(...) seen = { ... } end)
    tree:validate("note", function(note) return assert(note ~= 7, "seven") and note < 5 end)
    assert(tree:set("a.list[2].x", 3, caller))
    assert.same({ { list = { [2] = { x = 3 } } }, caller }, seen)
    assert.equal("the validator of 'note' refused it", support.fails("refused", tree:set("note", 5)))
    support.fails("failed", tree:set("note", 7))
    assert.matches("seven", support.take_log())
    support.raises("did you mean 'set'", function() tree:validate("sett", print) end)
  end)

  it("checks several writes as one, which watchers then see whole", function()
    local seen = {}
    tree:watch("set", function() seen[#seen + 1] = tree:get "set" end)
    assert.same({ nil, "set.stop must be at most 100, not 101", "range", 2 }, { set_both(30, 101) })
    assert.same({ nil, "start must be below stop", "refused", 1 }, { set_both(50, 40) })
    assert(set_both(85, 95))
    assert.same({ { start = 85, stop = 95 }, { start = 85, stop = 95 } }, seen)
  end)

  it("has a write undone that a handler refuses in part", function()
    start(function(value) return value ~= 95 or nil, "jammed" end)
    assert.same({ nil, "jammed", "refused", 2 }, { set_both(85, 95) })
    expect(20, 80)
  end)

  it("has values that persist stored in one commit", function()
    start(nil, true)
    local function log_size() return uv.fs_stat(directory.chosen .. "/state.db-wal").size end
    local before = log_size()
    assert(tree:set("set.start", 21))
    local one = log_size()
    assert(set_both(85, 95))
    assert.equal(one - before, log_size() - one)
    resources.close_all()
    start(nil, true)
    expect(85, 95)
  end)

  it("checks a second writer against the first one's outcome, even if that is cancelled", function()
    support.freeze()
    start(function() m2m.sleep(1) end)
    local first, second = m2m.spawn(tree.set, tree, "set.start", 60), m2m.spawn(tree.set, tree, "set.stop", 50)
    support.run_for(2)
    assert(first:join())
    support.fails("refused", second:join())
    first, second = m2m.spawn(tree.set, tree, "set.start", 79), m2m.spawn(tree.set, tree, "set.stop", 70)
    first:cancel()
    support.run_for(2)
    assert(second:join())
    expect(60, 70)
  end)

  it("lets a writer wait 30 s for its turn", function()
    support.freeze()
    start(function() m2m.sleep(40) end)
    m2m.spawn(tree.set, tree, "set.start", 60)
    local second = m2m.spawn(tree.set, tree, "set.stop", 90)
    support.run_for(40)
    support.fails("timeout", second:join())
    expect(60, 80)
  end)

  it("lets handlers and watchers write to its branch, but does not itself", function()
    start(function(value) if value == 60 then return tree:set("set.stop", 50) end end)
    support.fails("refused", tree:set("set.start", 60))
    tree:watch("set.start", function(value) tree:set("set.stop", value + 1) end)
    assert(tree:set("set.start", 30))
    expect(30, 31)
    tree:validate("note", function() return tree:set("note", 2) end)
    assert.matches("cannot write to its own branch", support.fails("refused", tree:set("note", 1)))
  end)

  it("checks a MarathonTP write as one, if it covers any of it", function()
    local exchange = { [100] = "set.start", [101] = "set.stop", [102] = "note", [103] = { value = 0, writable = true } }
    local server, peer = assert(marathon.serve(tree, { listen = "udp://127.0.0.1:0", exchange = exchange })), raw.udp()
    assert.equal("{1.1:A:1:2:2:2:2:2}", peer:ask("{1.1:R:1:2:103:1:102:1:100:50:101:40}", server.address))
    assert.equal("{1.1:A:2:2:2:1:3}", peer:ask("{1.1:R:2:2:100:50:999:1:70000:1}", server.address))
    assert.equal("{1.1:A:3:2:2:2}", peer:ask("{1.1:R:3:2:100:50:101:x}", server.address))
    assert.equal("{1.1:A:4:1:0:Lo:0}", peer:ask("{1.1:R:4:1:103}", server.address))
    expect(20, 80)
    assert.equal("{1.1:A:5:2:0:0:0}", peer:ask("{1.1:R:5:2:100:85:101:95:103:1}", server.address))
    assert.equal("{1.1:A:6:2:0:1}", peer:ask("{1.1:R:6:2:102:1:999:1}", server.address))
    expect(85, 95, 1)
  end)

  it("checks an M3DA write as one", function()
    local server = assert(m3da.listen "tcp://127.0.0.1:0")
    assert(m3da.uplink(tree, { server = server.address, id = "d", durability = "memory" }))
    local refused = server:send("d", "set", { start = 50, stop = 40 })
    assert.equal("start must be below stop", support.fails("refused", refused:wait(5)))
    expect(20, 80)
    assert(server:send("d", "set", { start = 85, stop = 95 }):wait(5))
    expect(85, 95)
  end)

  it("checks a write from the bus", function()
    local broker = assert(mmp.broker { listen = "tcp://127.0.0.1:0" })
    mmp.expose(tree, assert(mmp.connect(broker.address, { name = "a" })))
    support.fails("value", assert(mmp.connect(broker.address, { name = "b" })):send("a", "set", "set.start", "90"))
    expect(20, 80)
  end)
end)
