local fleets = require "spec.support.fleet"
local releases = require "spec.support.releases"
local support = require "spec.support"
local updates = require "spec.support.updates"

local SCRIPT = [[
  local uplink = assert(require("m2m.m3da").uplink(require("m2m").tree {}, {
    server = "%s", id = "dev", password = "pw", max_outbox = 65536, policies = { held = { period = 86400 } },
  }))
  for _, size in ipairs { 1000, 1 } do
    while uplink:push("m", { v = ("x"):rep(size) }, { policy = "held" }) do end
  end
]]

releases.describe("an update's outcome", function(release)
  it("is fetched from a device whose full outbox had no room for it", function()
    local fleet, signer = fleets.open { credentials = { password = "pw" } }, updates.signer()
    local script = SCRIPT:format(fleet.addresses[1])
    local agent = release:start("run", support.file("script.lua", script), "--state", support.folder(),
      "--update-key", signer.key_file, "--trial", "1")
    local id = assert(fleet:start_update(signer.sign(script, 2), { "dev" })).id
    agent:await("err", "version 2 has passed its trial")
    support.idle_with(agent.pid)
    support.advance(241)
    support.eventually(function() return fleet:update(id).devices[1].state == "confirmed" end)
  end)
end)
