-- A server acts on two of a device's English messages, so their words are protocol between releases:
-- "version N is on trial" and "interrupted by a restart".

local Device = require "spec.release.device"
local releases = require "spec.support.releases"

local LISTEN = [[
  local m2m, m3da = require "m2m", require "m2m.m3da"
  local server = assert(m3da.listen("tcp://127.0.0.1:0", { credentials = { dev = "secret" }, on_message = function() end }))
  print(server.address)
  print(server:update("dev", assert(io.open(arg[1], "rb")):read "a"):wait(15))
  m2m.stop()]]

releases.describe_both_ways("an update", "for a device of %s, signed and sent by %s,", function(agent, server)
  it("is answered with 'version N is on trial'", function()
    local device = Device.new(nil, 'password = "secret"', server)
    local listener = server:script(LISTEN, device:package(2))
    device.server = listener:await("out", "^(%S+)\n")
    device:start(agent)
    assert.same({ 0, device.server .. "\nversion 2 is on trial\n" }, { listener:wait(), listener.out })
  end)

  it("is known to be on trial by a server that was killed before that answer came", function()
    local fleet, device = Device.with_fleet(server, "tcp")
    -- The update ends the server as it loads, which is before the device answers the install.
    local update = fleet:update(device:package(2, ("uv.kill(%d, 'sigkill')"):format(fleet.process.pid)))
    device:start(agent, { trial = "60" })
    assert.equal(137, (fleet.process:wait()))
    fleet = server:fleet { db = fleet.db, listen = fleet.m3da }
    fleet:await_update(update, "trial")

    local next_update = fleet:update(device:package(3))
    fleet:await_update(next_update, "failed")
    assert.matches("^version 2 is on trial", fleet:get("updates/" .. next_update).devices[1].reason)
  end)

  it("goes on after a part that was 'interrupted by a restart'", function()
    local fleet, device = Device.with_fleet(server, "tcp")
    local update = fleet:update(device:package(2))
    assert.equal(137, (device:launch(agent, { crash_at = "@sys.update.part" }):wait()))
    device:start(agent)
    fleet:await_update(update, "confirmed")

    local command = fleet:command("do.crash", { now = true })
    assert.equal(137, (device.process:wait()))
    device:start(agent)
    assert.matches("^interrupted by a restart", fleet:outcome(command)[2])
  end)
end)
