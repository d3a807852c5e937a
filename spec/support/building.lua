-- Builds and installs as a user would: from a shell that knows nothing of the tests' own build.

local busted = require "busted"
local process = require "spec.support.process"
local support = require "spec.support"

local building = {}

local UNSET = {
  "LUA_PATH_5_4", "LUA_CPATH_5_4", "LD_PRELOAD", "MAKEFLAGS", "MAKELEVEL", "BUILD", "CFLAGS", "ONLY", "PREFIX", "DESTDIR",
}

-- The ways to install compile the same sources with the same flags, each in a new folder. The cache is for that.
local COMPILER_CACHE = {
  PATH = "/usr/lib/ccache:" .. os.getenv "PATH", CCACHE_DIR = support.BUILD .. "/ccache", CCACHE_MAXSIZE = "100M",
  CCACHE_DEPEND = "1", CCACHE_NOHASHDIR = "1", CCACHE_SLOPPINESS = "include_file_ctime,include_file_mtime",
}

--- A script's first lines: they leave it in $1/checkout, a copy of the sources.
building.COPY = [[
  mkdir "$1/checkout"
  cp -R LICENSE Makefile README.md SECURITY.md bin csrc debian docs examples lua make packaging rockspec tools types \
    "$1/checkout"
  cd "$1/checkout"
]]

--- A script's last lines: they take a reading through the fleet server of the command $m2m.
building.TRY_FLEET = [[
  $m2m fleet --db "$1/fleet.db" --listen tcp://127.0.0.1:0 --http 127.0.0.1:0 2>"$1/log" &
  trap 'kill $!' EXIT
  until grep -qs 'listening on http' "$1/log"; do kill -0 $! || { cat "$1/log" >&2; exit 1; }; sleep 0.05; done
  $m2m m3da send "$(grep -o 'tcp://.*' "$1/log")" --id dev m v=17
  http=$(grep -o 'http://.*' "$1/log")
  curl -sf --noproxy '*' "$http/api/v1/devices/dev/values" | grep -q '"value":17'
  curl -sf --noproxy '*' "$http/" | grep -q '<html'
]]

function building.environment(changes)
  local env = {}
  for _, name in ipairs(UNSET) do env[name] = false end
  for name, value in pairs(COMPILER_CACHE) do env[name] = value end
  for name, value in pairs(changes or {}) do env[name] = value end
  return env
end

--- Runs a script, which must succeed, with a folder as $1. Gives its standard output and error.
function building.shell(script, folder, env)
  local status, out, err = process.start {
    "sh", "-ec", script, "sh", folder or support.folder(), env = building.environment(env),
  }:wait(170)
  busted.assert.equal(0, status, out .. err)
  return out, err
end

--- A test that runs only where a shell command finds its tools. `.ci/run` installs them all, so there it always does.
function building.it(name, probe, test)
  if os.getenv "M2M_SANITIZED" then return busted.pending(name .. ": it builds without the sanitizers") end
  if os.getenv "M2M_ALL_TOOLS" or os.execute(("(%s) >/dev/null 2>&1"):format(probe)) then return busted.it(name, test) end
  busted.pending(("%s: it needs `%s` to succeed"):format(name, probe))
end

return building
