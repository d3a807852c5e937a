-- For the specs that install a release, and then this checkout over it.

local building = require "spec.support.building"
local support = require "spec.support"

local upgrading = {}

--- A script's line: it fails unless the Lua modules under root/usr are those of the checkout, and no others.
upgrading.COMPARE = "diff -r -x tsconfig.json checkout/lua/m2m root/usr/share/lua/5.4/m2m\n"

--- Returns a script's line: it spares the release's packaging, which builds in old/build/NAME, from compiling again.
function upgrading.reuse_objects(name)
  return ("mkdir old/build/%s; cp -a old/build/obj old/build/%s\n"):format(name, name)
end

--- Makes a folder with a copy of a built release in old/, and of these sources in checkout/.
--- Returns a function that runs a script in that folder, as `building.shell` does, with `$m2m` as the command to try.
--- The folder comes second.
function upgrading.workshop(release, m2m)
  local folder = support.folder()
  local env = { release = release.source, m2m = m2m, CFLAGS = "-O0" }
  building.shell('cp -a "$release" "$1/old"\n' .. building.COPY, folder, env)
  return function(script) return building.shell('cd "$1"\n' .. script, folder, env) end, folder
end

return upgrading
