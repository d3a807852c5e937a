-- dpkg replaces a release's packages with this checkout's. It would refuse a file that moved between two of them.

local building = require "spec.support.building"
local releases = require "spec.support.releases"
local upgrading = require "spec.support.upgrading"

-- They are unpacked but not configured, which would reach the machine's own systemd.
local DEBS = [[
  export DEB_BUILD_OPTIONS="noopt nostrip" DPKG_DEB_COMPRESSOR_TYPE=none PATH=$PATH:/usr/sbin:/sbin
  mkdir -p root/var/lib/dpkg
  for sources in old checkout; do
    make -s -C $sources deb >&2
    dpkg --root="$1/root" --log=/dev/null --force-not-root --force-script-chrootless --unpack $sources/build/deb/*.deb >&2
  done
]]

releases.describe("an upgrade of the Debian packages", function(old)
  building.it("leaves only the new modules, which work", "command -v dh", function()
    local shell = upgrading.workshop(old, "root/usr/bin/m2m")
    assert.equal("", (shell(DEBS .. upgrading.COMPARE .. building.TRY_FLEET)))
  end)
end)
