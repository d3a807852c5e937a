-- An upgrade with make leaves exactly what a first installation does.

local building = require "spec.support.building"
local releases = require "spec.support.releases"
local upgrading = require "spec.support.upgrading"

-- `put SOURCES ROOT TARGET...` installs under a folder. Its name has a space, as a user's may.
local PUT = [[
  top=$1
  put() { from=$1 root=$2; shift 2; make -s -j2 -C "$from" "$@" PREFIX=/opt DESTDIR="$top/the roots/$root"; }
  copy() { cp -a "the roots/$1" "the roots/$2"; }
  same() { diff -r --no-dereference "the roots/$1" "the roots/$2" >&2; }
]]

releases.describe("an upgrade with make", function(old)
  building.it("leaves nothing stale, and never a server and an agent of different releases", "true", function()
    local run = upgrading.workshop(old, "server/opt/bin/m2m")
    local function shell(script) return run(PUT .. script) end
    shell [[
      put old device install && copy device server && put old server install-fleet && copy server old-server
      put checkout new-device install && copy new-device new-server && put checkout new-server install-fleet]]

    local _, refusal = shell "if put checkout server install-fleet; then exit 1; fi; same server old-server"
    assert.matches("run `make install` first", refusal)

    -- A server that cannot be built stops the upgrade before it has changed anything.
    shell [[
      rm checkout/build/lib/lua/5.4/m2m/fleet/sys/http.so
      if put checkout server install HTTP_LIBS=-lno-such-library; then exit 1; fi
      same server old-server]]

    local _, notice = shell [[
      for stale in lib/lua/5.4/m2m/sys/gone.so lib/lua/5.4/m2m/fleet/sys/gone.so share/lua/5.4/m2m/fleet/console/web/gone.js; do
        touch "the roots/server/opt/$stale"
      done
      put checkout server install && same server new-server]]
    assert.matches("Upgrading the fleet server", notice)

    shell "copy device both && put checkout both install-fleet install && same both new-server"
    assert.same({ "", "" }, { shell "put checkout device install && same device new-device" })
    shell('mv "the roots/server" . && rm -r checkout old\n' .. building.TRY_FLEET)
  end)
end)
