local building = require "spec.support.building"
local process = require "spec.support.process"
local support = require "spec.support"

local DEVICE = [[
  local m2m, m3da = require "m2m", require "m2m.m3da"
  local server = assert(m3da.listen("tcp://127.0.0.1:0", { on_message = print }))
  local uplink = assert(m3da.uplink(m2m.tree {}, { server = server.address, id = "d", password = "secret" }))
  assert(uplink:push("m", { v = 1 }))
  assert(uplink:flush(1))]]

--- Lua runs this first, and then has no such module.
local function hiding(name)
  return { LUA_INIT_5_4 = ([[
    for i, search in ipairs(package.searchers) do
      package.searchers[i] = function(name) if name ~= %q then return search(name) end end
    end]]):format(name) }
end

local function assert_fails(pattern, child)
  local status, _, err = child:wait()
  assert.matches(pattern, err)
  assert.equal(1, status)
end

describe("a missing rock", function()
  for _, name in ipairs { "luv", "lpeg", "argparse" } do
    local message = ("%s is missing: install the package lua%%-%s, or the rock %s\n"):format(name, name, name)

    it("is named in one line by the command: " .. name, function()
      assert_fails("^m2m: " .. message .. "$", process.start {
        process.M2M, "m3da", "serve", "--listen", "tcp://127.0.0.1:0", env = hiding(name),
      })
    end)

    for _, module in ipairs(name ~= "argparse" and { "m2m", "m2m.marathon", "m2m.m3da", "m2m.mmp" } or {}) do
      it(("is named by %s under plain Lua: %s"):format(module, name), function()
        assert_fails(message, process.lua(('require %q require("m2m").tree { a = 1 }'):format(module), hiding(name)))
      end)
    end
  end
end)

describe("a library that cannot be loaded", function()
  for module, package in pairs { sqlite = "libsqlite3%-0", crypto = "libmbedcrypto%d+" } do
    it("is named with its package: " .. module, function()
      local needed = building.shell('readelf -d "$1"', ("%s/lib/lua/5.4/m2m/sys/%s.so"):format(support.BUILD, module))
      local soname = needed:match("%[(" .. package:sub(1, 7) .. "[^]]*)")
      local env = { LD_LIBRARY_PATH = support.file(soname, ""):match "(.*)/" }
      local message = ": install the package " .. package .. "\n"
      assert_fails(message, process.lua(DEVICE, env))
      assert_fails(message, process.start { process.M2M, "run", support.file("device.lua", DEVICE), env = env })
    end)
  end

  it("is named with its package: libuv", function()
    local env = { LD_LIBRARY_PATH = support.file("libuv.so.1", ""):match "(.*)/" }
    assert_fails(": install the package libuv1\n", process.lua(DEVICE, env))
    assert_fails("^m2m: [^\n]*: install the package libuv1\n$", process.start { process.M2M, "demo", env = env })
  end)
end)

describe("the fleet server", function()
  it("does not start with an SQLite that is too old", function()
    local folder = support.file("old.c", "int sqlite3_libversion_number(void) { return 3034001; }"):match "(.*)/"
    building.shell('cc -shared -fPIC "$1/old.c" -o "$1/old.so"', folder)
    assert_fails("needs SQLite 3%.35 or later, and this system has 3%.34%.1\n$", process.start {
      process.M2M, "fleet", "--db", folder .. "/db", "--listen", "tcp://127.0.0.1:0", "--http", "127.0.0.1:0",
      env = { LD_PRELOAD = (os.getenv "LD_PRELOAD" or "") .. " " .. folder .. "/old.so" },
    })
  end)
end)

describe("make", function()
  for header, case in pairs {
    ["lua.h"] = { "liblua5.4-dev", "bind/module" }, ["sqlite3.h"] = { "libsqlite3-dev", "sys/sqlite" },
    ["mbedtls/md.h"] = { "libmbedtls-dev", "sys/crypto" },
    ["microhttpd.h"] = { "libmicrohttpd-dev", "fleet/http/server" },
    ["mosquitto.h"] = { "libmosquitto-dev", "fleet/mqtt/client" },
  } do
    it("names the package of " .. header, function()
      local _, err = building.shell([[
        install -D /dev/null "$1/$header" && echo '#error hidden' >"$1/$header"
        ! make -s BUILD="$1" CC="cc -I$1" "$1/obj/$object.o"]], nil, { header = header, object = case[2] })
      assert.matches(("%s cannot be read: install the package %s\n"):format(header, case[1]), err, 1, true)
    end)
  end

  for _, case in ipairs {
    { "lua.h", "LUA_VERSION_NUM 505", "modules", "m2m needs Lua 5.4" },
    { "lua.h", "LUA_VERSION_NUM 503", "modules", "m2m needs Lua 5.4" },
    { "mbedtls/version.h", "MBEDTLS_VERSION_MAJOR 4", "modules", "m2m needs Mbed TLS 2.28 or 3" },
    { "sqlite3.h", "SQLITE_VERSION_NUMBER 3024000", "modules", "m2m needs SQLite 3.25 or later" },
    { "sqlite3.h", "SQLITE_VERSION_NUMBER 3034001", "fleet-modules", "the fleet server needs SQLite 3.35 or later" },
  } do
    it("compiles nothing, and says what it needs, with " .. case[2], function()
      local out, err = building.shell([[
        install -D /dev/null "$1/$header" && echo "#define $version" >"$1/$header"
        make -s BUILD="$1" CC="cc -I$1" $goal && exit 1
        find "$1" -name '*.o']], nil, { header = case[1], version = case[2], goal = case[3] })
      assert.matches(case[4], err, 1, true)
      assert.equal("", out)
    end)
  end

  it("does without the manual where the machine that builds has no argparse, and says so", function()
    local out, err = building.shell([[make -s install-manual BUILD="$1" DESTDIR="$1"; ls "$1"]], nil, hiding "argparse")
    assert.equal("", out)
    assert.matches("install the package lua-argparse", err, 1, true)
  end)
end)
