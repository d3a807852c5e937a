-- libm2m as its users get it: installed, found by pkg-config, and with the checkout out of reach.

local m2m = require "m2m"
local m3da = require "m2m.m3da"
local marathon = require "m2m.marathon"
local mmp = require "m2m.mmp"
local process = require "spec.support.process"
local raw = require "spec.support.raw"
local support = require "spec.support"
local uv = require "luv"

describe("the installed library", function()
  local prefix

  -- Under the sanitizers, $CFLAGS has them.
  local function shell(script)
    local status, out, err = process.start { "sh", "-ec", script, "sh", prefix, support.BUILD, env = {
      LD_PRELOAD = false, MAKEFLAGS = false, PKG_CONFIG_PATH = prefix .. "/lib/pkgconfig",
    } }:wait(150)
    assert.equal(0, status, out .. err)
    return out
  end

  local function start(program, ...)
    return process.start { cwd = "/", env = {
      LUA_PATH_5_4 = false, LUA_CPATH_5_4 = false, LD_LIBRARY_PATH = program:find "shared" and prefix .. "/lib",
    }, prefix .. "/" .. program, ... }
  end

  setup(function()
    prefix = assert(uv.fs_mkdtemp(uv.os_tmpdir() .. "/m2m-spec-XXXXXX"))
    require("m2m.state.directory").chosen = prefix
    shell [[
      make -s install BUILD="$(realpath --relative-to=. "$2")" PREFIX="$1" DESTDIR="$1/staging"
      mv "$1/staging$1"/* "$1"
      rm -r "$1/staging" "$1/share"
      cd examples/embed
      cc $CFLAGS pump.c $(pkg-config --cflags --libs m2m) -o "$1/pump-shared"
      cc $CFLAGS display.c $(pkg-config --cflags --libs m2m lua5.4) -o "$1/display-shared"
      archives=$(pkg-config --static --cflags --libs m2m | sed -E 's/-l(m2m|lua[^ ]*)/-l:lib\1.a/g')
      for name in pump display; do cc $CFLAGS $name.c $archives -o "$1/$name-static"; done]]
  end)

  teardown(function() os.execute(("rm -rf '%s'"):format(prefix)) end)

  for _, link in ipairs { "shared", "static" } do
    it("serves leaves that are backed by C from a host's loop, linked " .. link, function()
      local pump = start("pump-" .. link, uv.cwd() .. "/examples/embed/pump.lua", "udp://127.0.0.1:0")
      local address, panel = pump:await("err", "listening on (%S+)\n"), raw.udp()
      assert.equal("{1.1:A:1:2:0}", panel:ask("{1.1:R:1:2:101:1200}", address))
      assert.equal("{1.1:A:2:1:0:Si:2.5}", panel:ask("{1.1:R:2:1:100}", address))
      assert.equal("{1.1:A:3:2:0}", panel:ask("{1.1:R:3:2:101:2800}", address))
      assert.equal("{1.1:A:4:2:2}", panel:ask("{1.1:R:4:2:101:1000}", address))
      assert.equal(0, pump:stop())
      assert.equal("1200 rpm, for marathon\n2800 rpm, for marathon\n0 rpm, for the script\n"
        .. "locked: too much pressure\n", pump.out)
    end)

    it("joins a host's own Lua state, linked " .. link, function()
      local broker = assert(mmp.broker { listen = "tcp://127.0.0.1:0" })
      local display = start("display-" .. link, uv.cwd() .. "/examples/embed/display.lua", broker.address)
      display:await("out", "ready")
      local bus = assert(mmp.connect(broker.address, { name = "remote" }))
      assert(bus:send("display", "set", "text", "Hello"))
      assert(bus:send("display", "call", "off"))
      assert.same({ 0, "[ ready ]\n[ Hello ]\n" }, { display:wait(), display.out })
    end)

    it("runs the boiler, with its outbox, linked " .. link, function()
      local probe = assert(marathon.serve(m2m.tree(), { listen = "udp://127.0.0.1:0" }))
      probe:close()
      local report
      local server = assert(m3da.listen("tcp://127.0.0.1:0", { on_message = function(sent) report = sent end }))
      local broker = assert(mmp.broker { listen = "tcp://127.0.0.1:0" })
      -- Only the ports and the period differ from the example.
      local source = io.lines("examples/boiler.lua", "a")():gsub("every%(10,", "every(0.05,")
        :gsub("%a+://127.0.0.1:(%d+)", { ["8384"] = probe.address, ["44900"] = server.address, ["4096"] = broker.address })
      local host = start("pump-" .. link, support.file("boiler.lua", source), "")
      assert.near(60, support.eventually(function() return report end).body.temperature, 5)
      assert.equal("{1.1:A:1:1:0:Si:60}", raw.udp():ask("{1.1:R:1:1:101}", probe.address))
      assert(server:send("boiler-17", "pump.lock", { reason = "service" }):wait(10))
      assert.matches(prefix .. "/lib/lua/5.4/m2m/sys/sqlite.so", io.lines("/proc/" .. host.pid .. "/maps", "a")(), 1, true)
      assert.same({ 0, "locked: service\n" }, { host:stop(), host.out })
    end)
  end

  it("has a soname, which a static host does without", function()
    assert.matches("NEEDED.*%[libm2m%.so%.0%]", shell [[readelf -d "$1/pump-shared"]])
    local static = shell [[readelf -d "$1/pump-static"]]
    assert.is_nil(static:find "libm2m" or static:find "liblua")
  end)

  it("exports what its header declares, and nothing else", function()
    local declared = {}
    for name in io.lines("csrc/embed/m2m.h", "a")():gmatch "\nM2M_API [^(]-(m2m_[%w_]+)%(" do
      table.insert(declared, name .. "\n")
    end
    table.sort(declared)
    for _, listing in ipairs { [[-D "$1/lib/libm2m.so"]], [[-g "$1/lib/libm2m.a"]] } do
      assert.equal(table.concat(declared), shell("LC_ALL=C nm --defined-only " .. listing .. [[ | awk 'NF == 3 { print $3 }']]))
    end
  end)

  it("has a header that suits C99, C++, and a program that also uses the core's", function()
    shell [[
      echo '#include <m2m.h>
        int main(void) { return m2m_set(NULL, "a", m2m_int(1)) != M2M_ERROR_MISUSE; }' >"$1/main.c"
      strict="-pedantic -Wall -Wextra -Wconversion -Wshadow -Werror $CFLAGS $(pkg-config --cflags m2m)"
      cc -std=c99 $strict -c -o "$1/main.o" "$1/main.c"
      cc $strict -c -o "$1/main.o" $(printf -- '-include %s ' csrc/core/bysant/bysant.h csrc/core/marathon/marathon.h \
        csrc/core/mmp/mmp.h csrc/core/shared/number.h csrc/core/shared/wheel.h csrc/core/shared/buffer.h) "$1/main.c"
      c++ -std=c++11 $strict -x c++ "$1/main.c" $(pkg-config --libs m2m) -o "$1/main-shared"]]
    assert.equal(0, start("main-shared"):wait())
  end)
end)
