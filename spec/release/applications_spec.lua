-- A release knows nothing of an application's package, and the operator is told so.

local Device = require "spec.release.device"
local building = require "spec.support.building"
local releases = require "spec.support.releases"
local support = require "spec.support"
local updates = require "spec.support.updates"

releases.describe("an application's package", function(release)
  local function sign(device, size)
    local folder = updates.folder { ["main.lua"] = "return", data = ("x"):rep(size) }
    local package = support.folder() .. "/app.m2u"
    releases.current:run("sign", folder, "--key", device.keys .. ".key", "--version", "2", "--output", package)
    return package
  end

  for _, size in ipairs { 10, 2 << 20 } do
    it(("of %d bytes is refused by its device, which runs on"):format(size), function()
      local fleet, device = Device.with_fleet(releases.current, "tcp")
      local update = fleet:update(sign(device, size))
      device:start(release)
      fleet:await_update(update, "failed")
      assert.matches("^this device's m2m is too old for an application folder", fleet:get("updates/" .. update).devices[1].reason)
      assert.equal("1", device:evaluate "(tree:get 'b.version')")
    end)
  end

  it("is refused by its servers, for its format", function()
    local package = sign(Device.new(nil, nil, releases.current), 10)
    local body = { package = building.shell('base64 -w0 "$1"', package), devices = { "dev" } }
    local fleet = release:fleet()
    assert.error_matches(function() fleet:call("POST", "updates", body) end, "400 .*has format 2, and this m2m reads only 1")
    local status, _, err = release:start("m3da", "serve", "--update", "dev=" .. package):wait()
    assert.same({ 1, "has format 2" }, { status, err:match "has format 2" })
  end)
end)
