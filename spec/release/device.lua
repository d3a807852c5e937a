-- One device, "dev", whose script, state directory and update key any version of the agent can take over.

local busted = require "busted"
local support = require "spec.support"

local Device = {}
Device.__index = Device

-- It may use only what the oldest release has. Each command prints its name, so that a test can count the runs.
local SCRIPT = [=[
local m2m, m3da, uv = require "m2m", require "m2m.m3da", require "luv"
local function crash()
  print "crash"
  uv.kill(uv.os_getpid(), "sigkill")
end
local leaves = {
  ["b.version"] = @VERSION@,
  ["b.setpoint"] = { value = 60.0, max = 90, writable = true, persist = true },
  ["b.label"] = { value = "", writable = true, persist = true },
  ["b.enabled"] = { value = true, persist = true },
  ["b.starts"] = { value = 0, persist = true },
  ["do.add"] = { command = function(args) print "add" return { sum = args.a + args.b } end },
  ["do.crash"] = { command = crash },
}
if arg[2] then leaves[arg[2]] = { command = crash } end
local options = assert(load("return { " .. arg[1] .. " }"))()
options.id, options.max_backoff = "dev", 0.2
options.policies = { night = { manual = true } }
tree = m2m.tree(leaves)
uplink = assert(m3da.uplink(tree, options))
function push(first, last, policy)
  for n = first, last do assert(uplink:push(policy or "m", { timestamp = 1800000000 + n, n = n }, { policy = policy })) end
end
print "up"
]=]

local function script(version)
  return (SCRIPT:gsub("@VERSION@", version))
end

--- A value of each type, as Lua source, and as the fleet server's API then gives it.
Device.VALUES = {
  source = [[{ 1.5, 2.0, -7, math.maxinteger, math.mininteger, 1e300, 0/0, -math.huge, "", "é", "\xff\0", ("long"):rep(100),
    true, false, { 1, 2 }, { "a", { b = 0.5 } } }]],
  json = { 1.5, 2.0, -7, math.maxinteger, math.mininteger, 1e300, "NaN", "-Infinity", "", "é", { hex = "FF00" },
    ("long"):rep(100), true, false, { 1, 2 }, { "a", { b = 0.5 } } },
}

--- `options` are the uplink's, beside `server`, as Lua source. `signer` is the version that makes its keys and packages.
function Device.new(server, options, signer)
  local self = setmetatable({ server = server, options = options or "", signer = signer }, Device)
  self.script, self.state = support.file("device.lua", script(1)), support.folder()
  if signer then
    self.keys = support.folder() .. "/fleet"
    signer:run("keygen", self.keys)
  end
  return self
end

--- Starts a version's fleet server. Returns it, and a device that has a password there and takes that version's packages.
function Device.with_fleet(version, scheme)
  local fleet = version:fleet { listen = scheme .. "://127.0.0.1:0" }
  fleet:call("PUT", "devices/dev/credentials", { password = "secret" })
  return fleet, Device.new(fleet.m3da, 'password = "secret"', version)
end

--- Starts the agent of a version. `how` may have the seconds of a `trial`, and `crash_at`, a path that kills it.
function Device:launch(version, how)
  how = how or {}
  local words = { "run", self.script, "--state", self.state }
  if self.keys then table.move({ "--update-key", self.keys .. ".pub", "--trial", how.trial or "0.2" }, 1, 4, 5, words) end
  table.move({ "--", ("server = %q, %s"):format(self.server, self.options), how.crash_at }, 1, 3, #words + 1, words)
  self.version, self.process = version, version:start(table.unpack(words))
  return self.process
end

--- As `launch`, and waits for the script to load.
function Device:start(version, how)
  self:launch(version, how):await("out", "up\n")
  version:assert_runs(self.process)
  return self
end

--- Stops the agent, which must end well and have logged no error. Returns what it printed.
function Device:stop()
  local status, out, err = self.process:stop()
  busted.assert.equal(0, status, err)
  busted.assert.not_matches(" ERROR ", err)
  return out
end

--- Runs Lua in the agent, through its own version's shell. Returns what that prints.
function Device:evaluate(lines)
  local status, output = self.version:shell(self.state, lines)
  busted.assert.equal(0, status, output)
  return (output:gsub("\n$", ""))
end

--- Runs Lua in the agent, and waits for the server to accept every record, held ones too.
function Device:deliver(lines)
  busted.assert.equal("true", self:evaluate(("do %s end\nuplink:flush(15)"):format(lines or "")))
end

function Device:deliver_values()
  self:deliver(("for i, v in ipairs(%s) do assert(uplink:push('any', { timestamp = 1800000000 + i, v = v })) end")
    :format(Device.VALUES.source))
end

--- Signs the script as another version, with more source at its end. Returns the package's path.
function Device:package(number, more)
  local file = support.file("next.lua", script(number) .. (more or ""))
  return self.signer:run("sign", file, "--key", self.keys .. ".key", "--version", tostring(number)):match "[^\n]+"
end

--- Returns the path of the script's shortcut map, and its text, as a version makes it.
function Device:shortcuts(version)
  local text = version:run("m3da", "shortcuts", self.script, "--", ("server = %q"):format(self.server))
  return support.file("device.map", text), text
end

return Device
