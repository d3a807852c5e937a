local building = require "spec.support.building"
local support = require "spec.support"

-- The stand-in notes each call of the compiler. As in Yocto, CC has an argument and all comes by the environment.
local BUILD = building.COPY .. [[
  printf '#!/bin/sh\necho "$*" >>"$1"; shift; exec gcc "$@"\n' >../compiler
  chmod +x ../compiler
  export CC="$1/compiler $1/calls" CPPFLAGS=-DFROM_CPPFLAGS CFLAGS="-O0 -flto -DFROM_CFLAGS" LDFLAGS=-Wl,-z,now
  export PREFIX=/opt/m2m LIBRARYDIR=/opt/m2m/lib64 LIBDIR=/opt/m2m/lib64/lua/5.4 DESTDIR="$1/the stage"
  make -s all fleet-modules
  cp "$1/calls" "$1/calls-before"
  (umask 077 && make -s install install-fleet)
  cmp "$1/calls" "$1/calls-before"
  cp -a "$DESTDIR/opt/m2m" "$1/moved"
  make -s uninstall
  cd "$1" && rm -r checkout]]

describe("make install", function()
  building.it("honours a distribution's variables, works with the checkout gone, and is undone", "true", function()
    local folder = support.folder()
    local function shell(script) return (building.shell('cd "$1"\n' .. script, folder, { m2m = "moved/bin/m2m" })) end
    building.shell(BUILD, folder)

    local compiled, linked = 0, 0
    for call in io.lines(folder .. "/calls") do
      if call:find " %-c " then compiled = compiled + 1 assert.matches("FROM_CPPFLAGS.*FROM_CFLAGS", call) end
      if call:find " %-shared " then linked = linked + 1 assert.matches("FROM_CFLAGS.*%-z,now", call) end
    end
    assert.is_true(compiled >= tonumber((building.shell "find csrc -name '*.c' | wc -l")))
    assert.is_true(linked >= tonumber(shell "find moved -type f -name '*.so*' | wc -l"))

    assert.equal("", shell "find 'the stage' ! -type d; find moved ! -perm -o=r; grep -rl 'the stage' moved || true")
    assert.equal("", shell "nm -g --defined-only moved/lib64/libm2m.a | grep -E 'luaopen|m2m_bysant' || true")
    assert.matches("\nlibdir=/opt/m2m/lib64\n", shell "cat moved/lib64/pkgconfig/m2m.pc")
    assert.matches("\nExecStart=/opt/m2m/bin/m2m run ", shell "cat moved/lib/systemd/system/m2m@.service")
    shell "cd moved/share && ls man/man1/m2m.1 bash-completion/*/m2m zsh/*/_m2m fish/*/m2m.fish"
    assert.matches("All checks passed.\n$", shell(building.TRY_FLEET .. "$m2m demo"))
  end)
end)
