local building = require "spec.support.building"
local files = require "spec.support.text_files"
local m2m = require "m2m"
local process = require "spec.support.process"
local releases = require "spec.support.releases"
local support = require "spec.support"
local upgrading = require "spec.support.upgrading"
local uv = require "luv"

local PROBE = "command -v dh && command -v systemd-analyze"

-- They are unpacked but not configured, which would reach the machine's own systemd.
local TOOLS = [[
  export DEB_BUILD_OPTIONS="noopt nostrip" DPKG_DEB_COMPRESSOR_TYPE=none PATH=$PATH:/usr/sbin:/sbin
  root=$1/root
  unpack() { mkdir -p "$root/var/lib/dpkg" && dpkg --root="$root" --log=/dev/null --force-not-root --unpack "$@" >&2; }
]]

local kept

--- Puts this checkout's packages in a folder. They are built once, for all the tests.
local function copy_packages(folder)
  if not kept then
    local workshop = support.folder()
    building.shell(TOOLS .. building.COPY .. "make -s deb >&2; mv build/deb/*.deb ..", workshop)
    kept = {}
    for path in building.shell('ls "$1"/*.deb', workshop):gmatch "[^\n]+" do kept[path:match "[^/]*$"] = files.read(path) end
  end
  for name, bytes in pairs(kept) do assert(assert(io.open(folder .. "/" .. name, "wb")):write(bytes)):close() end
end

--- What systemd would run for a setting of a unit, were `root` the system's.
local function command_of(root, unit, setting, options)
  local line = io.lines(root .. "/lib/systemd/system/" .. unit, "a")():match("\n" .. setting .. "=([^\n]*)")
  line = line:gsub("%%(%a)", { i = "boiler", S = "/var/lib" }):gsub("$M2M_OPTIONS", options or "")
  local command = { env = building.environment { NOTIFY_SOCKET = root .. "/notify" }, cwd = "/" }
  for word in line:gmatch "%S+" do table.insert(command, word:find "^/" and root .. word or word) end
  return command
end

local function try_agent(root)
  local manager = process.start { "socat", "-u", "unix-recv:" .. root .. "/notify", "-" }
  support.eventually(function() return uv.fs_stat(root .. "/notify") end)
  assert(assert(io.open(root .. "/etc/m2m/boiler.lua", "w")):write 'print "up" require("m2m").every(60, print)'):close()
  local agent = process.start(command_of(root, "m2m@.service", "ExecStart"))
  manager:await("out", "READY=1")
  assert.equal(0, process.start(command_of(root, "m2m@.service", "ExecReload")):wait())
  assert.same({ 0, "up\nup\n" }, { agent:stop(), agent.out })
end

local function try_server(root)
  assert(uv.fs_mkdir(root .. "/var/lib/m2m-fleet", tonumber("700", 8)))
  local options = "--listen tcp://127.0.0.1:0 --http 127.0.0.1:0"
  local server = process.start(command_of(root, "m2m-fleet.service", "ExecStart", options))
  server:await("err", "listening on http")
  assert.equal(0, server:stop())
end

describe("the Debian packages", function()
  building.it("name what they need, and give units and a command that work", PROBE, function()
    local folder = support.folder()
    local function shell(script) return building.shell('cd "$1"\n' .. script, folder, { m2m = "root/usr/bin/m2m" }) end
    copy_packages(folder)
    shell(TOOLS .. "unpack *.deb")

    assert.equal(m2m.version .. "\n", (shell "dpkg-deb --field m2m_*.deb Version"))
    local depends = shell "dpkg-deb --field m2m_*.deb Depends"
    for name in ("lua5.4 lua-luv lua-lpeg lua-argparse libsqlite3 libmbedcrypto"):gmatch "%S+" do
      assert.matches(name, depends, 1, true)
    end
    assert.not_matches("microhttpd", depends)
    assert.not_matches("/m2m/fleet/", (shell "dpkg-deb --contents m2m_*.deb"))
    assert.matches("libmicrohttpd.*libmosquitto", (shell "dpkg-deb --field m2m-fleet_*.deb Depends"))

    assert.same({ "", "" }, { shell [[
      systemd-analyze verify --root="$1/root" --man=no --recursive-errors=no m2m@boiler.service m2m-fleet.service]] })
    try_agent(folder .. "/root")
    try_server(folder .. "/root")
    assert.matches("All checks passed.\n$", (shell(building.TRY_FLEET .. "$m2m demo")))
  end)
end)

-- dpkg would refuse a file that moved between two packages.
releases.describe("an upgrade of the Debian packages", function(old)
  building.it("leaves only the new modules, which work", "command -v dh", function()
    local shell, folder = upgrading.workshop(old, "root/usr/bin/m2m")
    shell(TOOLS .. upgrading.reuse_objects "debian" .. [[
      (cd old && dpkg-buildpackage --build=binary --no-sign --no-pre-clean >&2)
      unpack --force-script-chrootless *.deb
      rm *.deb]])
    copy_packages(folder)
    assert.equal("", (shell(TOOLS .. "unpack --force-script-chrootless *.deb\n" .. upgrading.COMPARE .. building.TRY_FLEET)))
  end)
end)
