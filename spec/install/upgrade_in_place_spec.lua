-- A checkout that was built at a release, and an installation that keeps all its modules in one folder.

local building = require "spec.support.building"
local releases = require "spec.support.releases"
local upgrading = require "spec.support.upgrading"

-- As `git pull` does, it removes the files that are gone, and touches only those that have changed.
local PULL = [[
  git() { command git -c user.name=test -c user.email=test@example.invalid -c commit.gpgsign=false "$@"; }
  cd old && make -s -j2 all fleet-modules
  git init -q && git add . && git commit -qm release
  git --work-tree=../checkout add -A && next=$(git commit-tree -p HEAD -m next "$(git write-tree)")
  git reset -q && git merge -q --ff-only "$next"
]]

releases.describe("an upgrade", function(old)
  building.it("by `git pull && make` needs no `make clean`, and rebuilds the server too", "true", function()
    local shell = upgrading.workshop(old, "old/build/bin/m2m")
    shell(PULL .. [[
      diff -r lua ../checkout/lua
      touch csrc/fleet/http/module.c
      make -s -j2
      make -q build/lib/lua/5.4/m2m/fleet/sys/http.so]])
    assert.matches("All checks passed.\n$", (shell(building.TRY_FLEET .. "$m2m demo")))
  end)

  building.it("by `make install` keeps both kinds of module where LUADIR is LIBDIR", "true", function()
    local shell = upgrading.workshop(old)
    assert.equal("", (shell [[
      top=$1
      put() { make -s -j2 -C $1 install-modules install-fleet-modules LUADIR="$top/$2" LIBDIR="$top/$2"; }
      put old upgraded && put checkout upgraded && put checkout first
      test -f upgraded/m2m/core.so -a -f upgraded/m2m/init.lua -a -f upgraded/m2m/fleet/sys/http.so
      diff -r upgraded first]]))
  end)
end)
