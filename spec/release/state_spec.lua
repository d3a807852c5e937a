-- This checkout's agent goes on from a state directory that a release's agent was using, with nothing lost or doubled.

local Device = require "spec.release.device"
local Relay = require "spec.support.relay"
local releases = require "spec.support.releases"
local support = require "spec.support"

local new = releases.current

releases.describe("a state directory", function(old)
  local fleet, relay, device

  before_each(function()
    fleet = old:fleet { max_paths = 20 }
    fleet:call("PUT", "devices/dev/credentials", { registration_password = "first" })
    relay = Relay.start(fleet.m3da)
    device = Device.new(relay.address, 'registration_password = "first"', old):start(old)
    device:deliver "push(1, 3)"
  end)

  local function assert_same_outbox()
    for _, action in ipairs { "show", "export" } do
      local before = old:run("outbox", action, "--json", "--state", device.state)
      assert.matches('"default"', before)
      assert.equal(before, new:run("outbox", action, "--json", "--state", device.state))
    end
  end

  it("keeps queued and held records, and a batch that the server stored just before a kill", function()
    relay.loses_replies = true
    device:evaluate "push(4, 10)"
    support.eventually(function() return #fleet:history "m.n" > 3 end)
    device:evaluate "push(11, 200) push(1, 5, 'night')"
    assert.equal("202\t5", device:evaluate "uplink:stats().queued, uplink:stats().held")
    device.process:stop "sigkill"
    assert_same_outbox()

    relay:reset()
    device:start(new):evaluate "push(201, 210)"
    support.eventually(function() return device:evaluate "uplink:stats().queued" == "5" end)
    assert.same({ support.range(1, 210), {} }, { fleet:history "m.n", fleet:history "night.n" })
    device:deliver()
    assert.same({ support.range(1, 210), support.range(1, 5) }, { fleet:history "m.n", fleet:history "night.n" })
    device:stop()
  end)

  it("keeps a record that was set aside, until it is retried", function()
    device:evaluate "wide = {} for i = 1, 30 do wide['key' .. i] = i end assert(uplink:push('wide', wide))"
    support.eventually(function() return device:evaluate "uplink:stats().set_aside" == "1" end)
    device.process:stop "sigkill"
    assert_same_outbox()

    fleet.process:stop()
    fleet = new:fleet { db = fleet.db }
    relay.server = fleet.m3da
    device:start(new):deliver "push(4, 4)"
    assert.equal("1", device:evaluate "uplink:stats().set_aside")
    assert.same({}, fleet:get("devices/dev/values?prefix=wide").items)
    new:run("outbox", "retry", "--state", device.state)
    device:deliver()
    assert.same({ 30, { 30 } }, { #fleet:get("devices/dev/values?prefix=wide").items, fleet:history "wide.key30" })
    assert.same(support.range(1, 4), fleet:history "m.n")
  end)

  it("answers a command that had finished and one that a kill interrupted, and runs neither again", function()
    device:stop()
    local finished, interrupted = fleet:command("do.add", { a = 1, b = 2 }), fleet:command("do.crash", { now = true })
    assert.same({ 137, "up\nadd\ncrash\n" }, { device:launch(old):wait(), device.process.out })
    assert.equal("sent", fleet:get("commands/" .. finished).state)

    device:start(new)
    assert.same({ "done", '{"sum":3}' }, fleet:outcome(finished))
    assert.same({ "failed", "interrupted by a restart of the device; it may have had its effect" }, fleet:outcome(interrupted))
    assert.equal("up\n", device:stop())
  end)

  it("keeps the provisioned key and the nonce, so that the server has no need to challenge", function()
    assert.is_false(relay:resumed())
    device:stop()
    relay:reset()
    device:start(new):deliver "push(4, 6)"
    assert.same(support.range(1, 6), fleet:history "m.n")
    assert.is_true(relay:resumed())
  end)

  it("keeps the leaves that persist", function()
    assert.same({ "done" }, fleet:outcome(fleet:command("b", { setpoint = 72.0, label = "chaudière" })))
    device:evaluate "assert(tree:set('b.enabled', false) and tree:set('b.starts', math.maxinteger))"
    device.process:stop "sigkill"
    assert.equal("72.0 chaudière false 9223372036854775807",
      device:start(new):evaluate "b = tree:get 'b' print(('%s %s %s %s'):format(b.setpoint, b.label, b.enabled, b.starts))")
  end)

  it("runs the confirmed update, refuses its version again, and takes the next", function()
    fleet:await_update(fleet:update(device:package(2)), "confirmed")
    device.process:stop "sigkill"
    assert.equal("2\t2", device:start(new):evaluate "tree:get 'b.version', (tree:get '@sys.update.installed')")

    local repeated = fleet:update(device:package(2))
    fleet:await_update(repeated, "failed")
    assert.matches("not newer than", fleet:get("updates/" .. repeated).devices[1].reason)
    fleet:await_update(fleet:update(device:package(3)), "confirmed")
    assert.equal("3", device:evaluate "(tree:get 'b.version')")
  end)

  it("rolls back an update that was on trial at a kill", function()
    device:stop()
    local update = fleet:update(device:package(2))
    device:start(old, { trial = "60" })
    fleet:await_update(update, "trial")
    device.process:stop "sigkill"
    assert.equal("1", device:start(new):evaluate "(tree:get 'b.version')")
    fleet:await_update(update, "rolled_back")
  end)
end)
