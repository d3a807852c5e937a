-- A release's devices take script updates from this checkout, and the reverse.

local Device = require "spec.release.device"
local releases = require "spec.support.releases"

releases.describe_both_ways("an update", "for a device of %s, signed and sent by %s,", function(agent, server)
  for _, scheme in ipairs { "tcp", "udp" } do
    it("goes in several parts and is confirmed, over " .. scheme, function()
      local fleet, device = Device.with_fleet(server, scheme)
      local update = fleet:update(device:package(2, ("-- padding\n"):rep(3500)))
      device:start(agent)
      fleet:await_update(update, "confirmed")
      assert.equal("2", device:evaluate "(tree:get 'b.version')")
      device:stop()
    end)
  end

  it("is rolled back, with the reason, if it fails to load", function()
    local fleet, device = Device.with_fleet(server, "tcp")
    local update = fleet:update(device:package(2, "error 'no good'"))
    device:start(agent)
    fleet:await_update(update, "rolled_back")
    assert.matches("no good", fleet:get("updates/" .. update).devices[1].reason)
  end)
end)
