local Report = require "m2m.uplink.report"
local m2m = require "m2m"
local mmp = require "m2m.mmp"
local support = require "spec.support"

describe("a stale value behind mmp.mount", function()
  local broker, app, app_client, tree, heard

  local function join(name)
    return assert(mmp.connect(broker.address, { name = name, host = "h" }))
  end

  local function note(value)
    heard[#heard + 1] = (value == nil or value == m2m.null) and "stale" or value
  end

  local function expect(...)
    local wanted = { ... }
    support.eventually(function() return #heard >= #wanted end)
    support.idle()
    assert.same(wanted, heard)
    heard = {}
  end

  local function report(from, path, options)
    Report.start(from, path, options, function(_, body) return note(body.level) or true end)
  end

  local function withdraw()
    app:withdraw(app:find "tank.level", "no answer", "stale")
  end

  before_each(function()
    support.freeze()
    broker, tree, heard = assert(mmp.broker { listen = "tcp://127.0.0.1:0" }), m2m.tree(), {}
    app, app_client = m2m.tree { ["tank.level"] = 10, ["tank.size"] = 99 }, join "app"
    mmp.expose(app, app_client)
    mmp.mount(tree, "app", join "agent", "app")
  end)

  it("calls on_stale once, and then the watch with the same value", function()
    local plain = {}
    tree:watch("app.tank.level", note, { below = 20, on_stale = note })
    tree:watch("app.tank", function(value) plain[#plain + 1] = value end)
    expect(10)
    withdraw()
    expect "stale"
    support.fails("stale", tree:get "app.tank.level")
    app:set("tank.level", 10)
    expect(10)
    assert.same({ 10 }, plain)
  end)

  it("is reported once as null, through two mounts", function()
    local top = m2m.tree()
    mmp.expose(tree, join "middle")
    mmp.mount(top, "middle", join "top", "middle")
    report(top, "middle.app.tank", { deadband = 5 })
    expect(10)
    withdraw()
    expect "stale"
    app:set("tank.level", 10)
    expect(10)
  end)

  it("is reported as null by a report that polls", function()
    report(tree, "app.tank", { period = 2, on_change = true })
    expect(10)
    withdraw()
    support.advance(2)
    expect "stale"
    app:set("tank.level", 10)
    support.advance(2)
    expect(10)
  end)

  it("is what each value becomes when its program leaves", function()
    tree:watch("app.tank.level", note, { below = 20, on_stale = note })
    expect(10)
    app_client:close()
    support.idle()
    support.advance(5)
    expect "stale"
  end)

  it("costs nothing to a watcher that does not know of stale values", function()
    local old = join "old"
    old:on("value", function(_, text) note(text) end)
    assert(old:send("app", "watch", "tank"))
    withdraw()
    app:set("tank.level", 11)
    expect "11"
    assert(old:send("app", "watching", "tank"))
    assert.equal("", support.take_log())
  end)
end)
