-- The tests for one other processor: it builds the modules for it, and runs Debian's own Lua for it under QEMU.

local building = require "spec.support.building"
local busted = require "busted"
local future = require "spec.support.future"
local support = require "spec.support"
local uv = require "luv"

local assert = busted.assert

local BUILD = [[
  make -s modules BUILD="$build" CC="clang --target=$triplet --sysroot=$root" CFLAGS="-O2 -Werror $flags" \
    LUA_CFLAGS="-I$root/usr/include/lua5.4"]]

-- libfaketime is for QEMU itself, which then gives its time to the program.
local LUA = [[qemu-$processor -U LD_PRELOAD -L "$root" "$root/usr/bin/lua5.4" ]]

-- By file, the tests of what byte order or the size of a word could change, as patterns for their titles.
local CODECS = {
  ["json/decode_spec.lua"] = { "keeps numbers", "each float", "escapes", "UTF%-8", "refuses", "truncated" },
  ["json/encode_spec.lua"] = { "numbers exactly", "JSON lacks", "escapes", "lists from maps", "sorts", "as many levels" },
  ["modbus/client_spec.lua"] = { "each area", "standard's own example" },
  ["modbus/mirror_spec.lua"] = { "is exactly", "no integer holds it" },
  ["modbus/server_spec.lua"] = { "gives each area", "what the standard has it refuse", "packs bits" },
}

--- A machine has Debian's `name` and `triplet`, QEMU's `processor`, and `traits`. It may have `flags` for the compiler,
--- and `runs_codecs` if its words or its byte order differ from amd64's.
return function(machine)
  local root, build = support.BUILD .. "/sysroot/" .. machine.name, support.BUILD .. "/cross/" .. machine.name
  local env = {
    root = root, build = build, triplet = machine.triplet, processor = machine.processor, flags = machine.flags,
    M2M_EMULATED = "1", CCACHE_DISABLE = "1", -- make keeps these objects itself
    LUA_PATH_5_4 = "lua/?.lua;lua/?/init.lua;./?.lua;./?/init.lua;/usr/share/lua/5.4/?.lua;/usr/share/lua/5.4/?/init.lua",
    LUA_CPATH_5_4 = ("%s/lib/lua/5.4/?.so;%s/usr/lib/%s/lua/5.4/?.so"):format(build, root, machine.triplet),
  }
  local function shell(script) return (building.shell(script, nil, env)) end
  local function it(name, test) building.it(machine.name .. " " .. name, ("test -d '%s'"):format(root), test) end

  it("builds with no warning, and is " .. machine.traits, function()
    shell(BUILD)
    assert.equal(machine.traits, shell(LUA .. [[-e '
      io.write(8 * #string.pack("T", 0), "-bit, ", string.pack("=I2", 1) == "\1\0" and "little" or "big", "-endian, ",
        require("m2m.core").xtea.new(("k"):rep(16), "vector") and "with" or "without", " vectors")']]))
  end)

  for name in uv.fs_scandir_next, assert(uv.fs_scandir "spec/core") do
    if name:find "_test%.lua$" then
      it("passes " .. name, function() assert.matches(" [1-9]%d* success", shell(LUA .. "spec/core/" .. name)) end)
    end
  end

  for name, patterns in pairs(machine.runs_codecs and CODECS or {}) do
    it("passes the codec's tests in " .. name, function()
      local command = ('spec/support/chosen_tests.lua spec/%s "%s"'):format(name, table.concat(patterns, '" "'))
      assert.matches("\nAll passed.\n$", shell(LUA .. command))
    end)
  end

  it("runs the demo in 2040", function()
    assert.matches("All checks passed.\n$", shell(future.in_year(2040) .. LUA .. '"$build/bin/m2m" demo'))
  end)

  for _, year in ipairs(future.YEARS) do
    it("keeps time in " .. year, function() future.check(year, LUA .. '"$build/bin/m2m"', env) end)
  end
end
