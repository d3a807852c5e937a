-- LuaRocks replaces a release's rocks with this checkout's.

local building = require "spec.support.building"
local releases = require "spec.support.releases"
local upgrading = require "spec.support.upgrading"

local ROCKS = [[
  tree=$1/root/usr
  rocks() { luarocks --lua-version 5.4 --tree "$tree" "$@" >&2; }
  make_both() (cd $1 && for name in m2m m2m-fleet; do rocks make rockspec/$name-scm-1.rockspec --deps-mode=none CFLAGS=-O0; done)
  make_both old
  make_both checkout
]]

releases.describe("an upgrade of the rocks", function(old)
  building.it("leaves only the new modules, which work", "true", function()
    local shell = upgrading.workshop(old, "root/usr/bin/m2m")
    assert.equal("", (shell(upgrading.reuse_objects "rock" .. ROCKS .. upgrading.COMPARE .. building.TRY_FLEET)))
  end)
end)
