local building = require "spec.support.building"

local COMMIT = [[
  git init -q && git add . && git -c user.name=test -c user.email=test@example.invalid -c commit.gpgsign=false commit -qm all
  make -s rocks >&2
  mv build/rocks .. && cd ../rocks
]]

local WAYS = {
  ["a checkout"] = [[rock() { luarocks_here make rockspec/$1-scm-1.rockspec; }]],
  ["a git URL"] = COMMIT .. [[rm *.rock; rock() { luarocks_here install $1-[0-9]*.rockspec; }]],
  ["a source rock"] = COMMIT .. [[rm -rf ../checkout *.rockspec; rock() { luarocks_here install $1-[0-9]*.src.rock; }]],
}

local INSTALL = [[

  tree=$1/tree m2m=$1/tree/bin/m2m
  luarocks_here() { luarocks --lua-version 5.4 --tree "$tree" "$@" --deps-mode=none CFLAGS=-O0 >&2; }
  rock m2m
  find "$tree" -path '*/m2m/fleet/*'
  $m2m fleet --db "$1/fleet.db" 2>&1 || echo "status $?"
  rock m2m-fleet
  cd "$1" && rm -rf checkout rocks
]] .. building.TRY_FLEET .. [[
  $m2m demo
  eval "$(luarocks --lua-version 5.4 --tree "$tree" path)"
  lua5.4 -e 'print(require("m2m.json").encode { installed = require("m2m").tree { x = 1 }:get "x" })']]

describe("the rocks", function()
  for way, prepare in pairs(WAYS) do
    building.it("install from " .. way .. ": first a device with none of the server, then the server", "true", function()
      local out = building.shell(building.COPY .. prepare .. INSTALL)
      assert.matches("^m2m: [^\n]*install the package or the rock m2m%-fleet[^\n]*\nstatus 1\n", out)
      assert.matches('All checks passed.\n{"installed":1}\n$', out)
    end)
  end
end)
