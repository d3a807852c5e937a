local collector = require "spec.support.collector"
local m2m = require "m2m"
local m3da = require "m2m.m3da"
local raw = require "spec.support.raw"
local support = require "spec.support"

describe("a sending policy", function()
  local NOON = os.time { year = 2030, month = 6, day = 5, hour = 12 }
  local server, uplink

  local function open(policies)
    if uplink then uplink:close() end
    uplink = assert(m3da.uplink(m2m.tree(), { server = server.address, id = "dev", policies = policies, timeout = 1e6 }))
  end

  local function push(n, policy)
    assert(uplink:push("p", { n = n }, { policy = policy }))
  end

  --- Gives all that has arrived by then.
  local function after(seconds)
    support.advance(seconds)
    support.eventually(function() return uplink:stats().queued == uplink:stats().held end)
    return server.numbers
  end

  before_each(function()
    support.freeze()
    support.set_wall(NOON)
    server, uplink = collector(), nil
  end)

  it("with a latency counts from its oldest record, and takes the others along", function()
    open { slow = { latency = 60 } }
    push(1, "slow")
    push(2)
    assert.same({ 2 }, after(59))
    push(3, "slow")
    assert.same({ 2, 1, 3 }, after(1))
    push(4, "slow")
    assert.same({ 2, 1, 3 }, after(59))
    assert.same({ 2, 1, 3, 4 }, after(1))
  end)

  it("with a period keeps to its rhythm, and may be the default", function()
    open { default = { period = 100 } }
    after(270)
    push(1)
    push(2, "now")
    assert.same({ 2 }, after(29))
    assert.same({ 2, 1 }, after(1))
  end)

  it("with a cron line sends at its times", function()
    open { nightly = { cron = "30 12 * * *" } }
    push(1, "nightly")
    for _ = 1, 29 do assert.same({}, after(60)) end
    assert.same({ 1 }, after(61))
  end)

  it("at start sends once for each start", function()
    open { boot = { onboot = 30 } }
    push(1, "boot")
    assert.same({}, after(29))
    assert.same({ 1 }, after(1))
    push(2, "boot")
    assert.same({ 1 }, after(86400))
    open { boot = { onboot = 0 } }
    assert.same({ 1, 2 }, after(0))
  end)

  it("that is manual waits for flush, across restarts", function()
    open { other = { manual = true } }
    push(1, "manual")
    push(2, "other")
    open { other = { manual = true } }
    assert.same({}, after(86400))
    assert(uplink:flush { policy = "other", timeout = 5 })
    assert.same({ 2 }, server.numbers)
    assert(uplink:flush())
    assert.same({ 2, 1 }, server.numbers)
  end)

  it("neither sends early nor starts over at a restart", function()
    local policies = { a = { latency = 3000 }, b = { period = 3000 }, c = { cron = "45 12 * * *" } }
    open(policies)
    for n, name in ipairs { "a", "b", "c" } do push(n, name) end
    for _ = 1, 2 do
      assert.same({}, after(1200))
      open(policies)
    end
    uplink:close()
    support.advance(500)
    open(policies)
    assert.same({ 3 }, after(0))
    assert.equal(3, #after(100))
  end)

  it("keeps what it had released through a restart, and one that is gone holds nothing", function()
    local address = server.address
    server:close()
    open { gone = { latency = 1000 } }
    push(1, "manual")
    support.fails("timeout", uplink:flush(0))
    push(2, "manual")
    push(3, "gone")
    server = collector(address)
    open()
    after(0)
    table.sort(server.numbers)
    assert.same({ 1, 3 }, server.numbers)
  end)

  it("that is gone can have its records dropped while the script loads", function()
    open { gone = { latency = 1000 } }
    for n = 1, 100 do push(n, "gone") end
    local size = uplink:stats().bytes
    uplink:close()
    uplink = assert(m3da.uplink(m2m.tree(), {
      server = server.address, id = "dev", max_outbox = size, when_full = "drop_oldest",
    }))
    push(101)
    assert(uplink:flush(5))
    assert.equal(101, #server.numbers + uplink:stats().dropped)
  end)

  it("lets an alarm overtake another's backlog, and keeps each in order", function()
    server:close()
    server = { address = raw.vacant_address() }
    open { alarm = { latency = 0 }, bulk = { latency = 1 } }
    for n = 2001, 5000 do push(n, "bulk") end
    for n = 3, 2000 do push(n) end
    push(1, "alarm")
    push(2, "alarm")
    server = collector(server.address)
    support.advance(61)
    assert.same(support.range(1, 5000), after(61))
  end)

  it("goes on after what it held has been dropped", function()
    open { slow = { latency = 60 } }
    push(1, "slow")
    assert.equal(1, require "m2m.uplink.outbox.maintenance" { action = "drop_waiting" })
    after(50)
    push(2, "slow")
    assert.same({}, after(59))
    assert.same({ 2 }, after(1))
  end)

  it("finds its records overdue once a device that booted in 1970 learns the time", function()
    local policies = { a = { latency = 3000 }, b = { cron = "45 12 * * *" } }
    open(policies)
    push(1, "a")
    push(2, "b")
    support.set_wall(20)
    open(policies)
    assert.same({}, after(10))
    support.set_wall(NOON + 86400)
    after(5)
    assert.equal(2, #after(0))
  end)

  it("that is empty does not hold up a flush with a later record", function()
    open()
    for n = 1, 8 do
      push(n, "manual")
      assert(uplink:flush())
      open()
      push(0)
      local flushing = m2m.spawn(uplink.flush, uplink)
      push(0, "manual")
      assert(support.eventually(function() return flushing.outcome.results end)[1])
    end
  end)

  it("named now overtakes a smaller backlog too", function()
    open()
    push(3)
    push(1, "now")
    push(2, "now")
    assert.same({ 1, 2, 3 }, after(0))
  end)

  it("is checked", function()
    for text, policies in pairs {
      ["policy 'a': unknown option 'latncy'; did you mean 'latency'?"] = { a = { latncy = 1 } },
      ["policy 'a': it needs"] = { a = {} }, ["'manual' goes with nothing else"] = { a = { manual = true, period = 1 } },
      ["a table by name"] = { { latency = 1 } }, ["'policies.a' must be a table"] = { a = 5 },
      ["policy 'a': bad 'cron'"] = { a = { cron = "61 * * * *" } },
    } do
      support.raises(text, function() open(policies) end)
    end
    open { hourly = { period = 3600 } }
    support.raises("unknown policy 'hourli'; did you mean 'hourly'?", function() push(1, "hourli") end)
    support.raises("unknown policy ''", function() uplink:flush { policy = "" } end)
  end)
end)
