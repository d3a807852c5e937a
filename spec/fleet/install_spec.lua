local process = require "spec.support.process"
local support = require "spec.support"

local CLEAN = { LUA_PATH_5_4 = false, LUA_CPATH_5_4 = false, MAKEFLAGS = false, BUILD = false, CFLAGS = false }

describe("the rock m2m-fleet", function()
  it("adds the server to a device's rock, which has none of it and says what to install", function()
    if os.getenv "M2M_SANITIZED" then return pending "it builds without the sanitizers" end
    local status, out, err = process.start { "sh", "-ec", [[
      mkdir "$1/checkout"
      cp -R Makefile bin lua rockspec csrc "$1/checkout"
      cd "$1/checkout"
      rock() { luarocks --lua-version 5.4 --tree ../tree make --deps-mode=none "$1" CFLAGS=-O0 >&2; }
      mv csrc/fleet ../fleet
      rock rockspec/m2m-scm-1.rockspec
      find ../tree -path '*/m2m/fleet/*'
      ../tree/bin/m2m fleet --db x.db 2>&1 || echo "status $?"
      mv ../fleet csrc/fleet
      rock rockspec/m2m-fleet-scm-1.rockspec
      cd "$1" && rm -r checkout
      tree/bin/m2m fleet --db x.db --listen tcp://127.0.0.1:0 --http 127.0.0.1:0 2>log &
      trap 'kill $!' EXIT
      until grep -qs 'listening on http' log; do kill -0 $!; sleep 0.05; done
      tree/bin/m2m m3da send "$(grep -o 'tcp://.*' log)" --id dev m v=17
      http=$(grep -o 'http://.*' log)
      curl -sf --noproxy '*' "$http/api/v1/devices/dev/values" "$http/"
    ]], "sh", support.folder(), env = CLEAN }:wait(150)
    assert.equal(0, status, out .. err)
    assert.matches('^m2m: [^\n]*install the rock m2m%-fleet[^\n]*\nstatus 1\n.*"value":17.*<html', out)
  end)
end)
