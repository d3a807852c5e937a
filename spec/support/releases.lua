-- The `m2m` command of each earlier release, as make/releases.mk builds it, and that of this checkout.

local building = require "spec.support.building"
local busted = require "busted"
local http = require "spec.support.http"
local process = require "spec.support.process"
local support = require "spec.support"
local uv = require "luv"

local releases = {}

local Version = {}
Version.__index = Version

--- `source` is the top of a version's sources, and `build` is where they were built.
releases.current = setmetatable({ name = "this checkout", source = uv.cwd(), build = support.BUILD }, Version)

--- Starts `m2m` with these arguments.
function Version:start(...)
  return process.start { self.build .. "/bin/m2m", env = self.env, ... }
end

--- Runs `m2m`, which must succeed. Returns its standard output.
function Version:run(...)
  local status, out, err = self:start(...):wait()
  busted.assert.equal(0, status, out .. err)
  return out
end

--- Starts a script under `m2m run`, with a new state directory. The rest are the script's arguments.
function Version:script(source, ...)
  return self:start("run", support.file("script.lua", source), "--state", support.folder(), "--", ...)
end

--- Returns the status and the output of `m2m shell`, given these lines.
function Version:shell(state, lines)
  local input = assert(uv.fs_open(support.file("lines", lines .. "\n"), "r", 0))
  local shell = process.start { self.build .. "/bin/m2m", "shell", "--state", state, input = input, env = self.env }
  uv.fs_close(input)
  local status, out, err = shell:wait()
  return status, out .. err
end

--- Asserts that a running process has this version's C modules and no other's, and that a release has no sanitizer.
function Version:assert_runs(child)
  local own, count = uv.fs_realpath(self.build) .. "/lib/lua/5.4", 0
  for line in io.lines(("/proc/%d/maps"):format(child.pid)) do
    local folder = line:match " (/.*/5%.4)/m2m/.*%.so$"
    if folder then
      count = count + 1
      busted.assert.equal(own, folder)
    end
    if self.commit then busted.assert.not_matches("lib%a+san%.so", line) end
  end
  busted.assert.is_true(count > 0)
end

local Fleet = {}
Fleet.__index = Fleet

--- Starts `m2m fleet`. The options are `db`, `listen` and `max_paths`. The result has `db`, `m3da` and `process`.
function Version:fleet(options)
  options = options or {}
  local db = options.db or support.folder() .. "/fleet.db"
  local child = self:start("fleet", "--db", db, "--listen", options.listen or "tcp://127.0.0.1:0", "--http", "127.0.0.1:0",
    "--max-paths", tostring(options.max_paths or 1000))
  local api = child:await("err", "listening on (http://%S+)\n")
  self:assert_runs(child)
  return setmetatable({ db = db, process = child, http = api, m3da = child.err:match "listening on (%S+)" }, Fleet)
end

--- Makes a request that must succeed. A route without a leading slash is under /api/v1. Returns the body.
function Fleet:call(method, route, body)
  local status, answer, _, text = http.call(self.http, method, route:find "^/" and route or "/api/v1/" .. route, body)
  assert(status < 300, ("%s %s: %d %s"):format(method, route, status, text))
  return answer
end

function Fleet:get(route)
  return self:call("GET", route)
end

--- Returns the values that the device "dev" has sent for a path, in the order of their times.
function Fleet:history(path)
  local values = {}
  for i, item in ipairs(self:get("devices/dev/history?limit=1000&path=" .. path).items) do values[i] = item.value end
  return values
end

--- Queues a command for the device "dev". Returns its id.
function Fleet:command(path, body)
  return self:call("POST", "devices/dev/commands", { path = path, body = body }).id
end

--- Waits for a command to end. Returns its state, and its result or reason.
function Fleet:outcome(id)
  return support.eventually(function()
    local command = self:get("commands/" .. id)
    return command.state ~= "queued" and command.state ~= "sent" and { command.state, command.result or command.reason }
  end, 20, true)
end

--- Queues the package in a file for the device "dev". Returns the update's id.
function Fleet:update(file)
  local base64 = building.shell('base64 -w0 "$1"', file)
  return self:call("POST", "updates", { package = base64, devices = { "dev" } }).id
end

--- Waits for an update to reach a state, and fails at once if it ends in another.
function Fleet:await_update(id, state)
  support.eventually(function()
    local target = self:get("updates/" .. id).devices[1]
    assert(target.state == state or not target.reason, target.reason)
    return target.state == state
  end, 20, true)
end

local function succeeds(command)
  return os.execute(("unset LD_PRELOAD; (%s) >/dev/null 2>&1"):format(command))
end

--- Only a history that lacks the commit excuses a release. In CI, it must also be a tarball or a shallow clone.
local function may_skip(commit)
  if succeeds("git cat-file -e " .. commit) then return false end
  if not os.getenv "M2M_ALL_TOOLS" then return true end
  return succeeds "test ! -e .git || git rev-parse --is-shallow-repository | grep true"
end

local function describe_release(title, commit, define)
  local source, name = ("%s/releases/%s"):format(support.BUILD, commit), "release " .. commit:sub(1, 7)
  title = ("%s, with %s:"):format(title, name)
  if uv.fs_stat(source .. "/built") then
    local release = { name = name, commit = commit, source = source, build = source .. "/build", env = building.environment() }
    busted.describe(title, function() define(setmetatable(release, Version)) end)
  elseif may_skip(commit) then
    busted.pending(title .. " its commit is not in this checkout's history")
  else
    busted.it(title .. " it is built", function() error "`make releases` has not built it; can git read its commit?" end)
  end
end

--- As `describe`, once for each release, which `define` is given.
function releases.describe(title, define)
  for line in io.lines "make/releases.mk" do
    local commit = line:match "^RELEASES %+= (%x+)"
    if commit then describe_release(title, commit, define) end
  end
end

--- As `describe`, twice for each release: `define` is given it and this checkout, in either order.
--- `roles` has a `%s` for the name of each.
function releases.describe_both_ways(title, roles, define)
  releases.describe(title, function(release)
    for _, pair in ipairs { { release, releases.current }, { releases.current, release } } do
      busted.describe(roles:format(pair[1].name, pair[2].name), function() define(pair[1], pair[2]) end)
    end
  end)
end

return releases
