-- One version's `m2m` command works on the other's running agent, as it must between an upgrade and the restart.
-- And a release's examples mean the same to this checkout.

local Device = require "spec.release.device"
local files = require "spec.support.text_files"
local releases = require "spec.support.releases"
local support = require "spec.support"

local new = releases.current

-- Prints the file of each function in each of m2m's modules that is loaded.
local ORIGINS = [[
  for name, module in pairs(package.loaded) do
    for _, member in next, name:find "^m2m" and type(module) == "table" and module or {} do
      local file = type(member) == "function" and debug.getinfo(member, "S").source:match "^@(.*/m2m/.*)"
      if file then print(require("luv").fs_realpath(file)) end
    end
  end]]

local function append(path, text)
  assert(assert(io.open(path, "a")):write(text)):close()
end

releases.describe_both_ways("the command", "of %s, on an agent of %s,", function(command, agent)
  local fleet, device

  before_each(function()
    fleet = agent:fleet { max_paths = 5 }
    device = Device.new(fleet.m3da):start(agent)
  end)

  local function outbox(...)
    return command:run("outbox", "--state", device.state, ...)
  end

  it("finds that the agent runs its own version's Lua", function()
    local status, origins = command:shell(device.state, ORIGINS)
    local own = require("luv").fs_realpath(agent.source) .. "/lua/m2m/"
    assert.same({ 0, true }, { status, #origins > 0 })
    for file in origins:gmatch "[^\n]+" do assert.equal(own, file:sub(1, #own)) end
  end)

  it("evaluates lines in the shell, and reports their errors", function()
    assert.same({ 0, "60.0\nwaited\n" },
      { command:shell(device.state, "(tree:get 'b.setpoint')\ndo\n  m2m.sleep(0.01)\n  print 'waited'\nend") })
    local status, output = command:shell(device.state, "error 'no good'")
    assert.equal(1, status)
    assert.matches("no good", output)
  end)

  it("reloads the script, and says why a broken one fails", function()
    append(device.script, "loads = 2\n")
    command:run("reload", "--state", device.state)
    append(device.script, "loads = 3 error 'no good'\n")
    local status, _, err = command:start("reload", "--state", device.state):wait()
    assert.same({ 1, "2" }, { status, device:evaluate "loads" })
    assert.matches("no good", err)
  end)

  it("shows, exports, retries and drops records", function()
    if agent == releases.current then
      -- It reads the state itself, and a release cannot know a later format.
      return assert.matches("written by a newer m2m", select(3, command:start("outbox", "--state", device.state):wait()))
    end
    device:evaluate "push(1, 2, 'night') assert(uplink:push('wide', { a = 1, b = 2, c = 3, d = 4, e = 5, f = 6 }))"
    support.eventually(function() return device:evaluate "uplink:stats().set_aside" == "1" end)
    for _, action in ipairs { "show", "export" } do
      assert.equal(agent:run("outbox", action, "--json", "--state", device.state), outbox(action, "--json"))
    end
    assert.equal(3, select(2, outbox("export"):gsub("\n", "")))

    outbox("drop", "--policy", "night")
    assert.equal("0\t2", device:evaluate "uplink:stats().queued, uplink:stats().dropped")
    fleet.process:stop()
    fleet = agent:fleet { db = fleet.db, listen = fleet.m3da }
    outbox "retry"
    device:deliver()
    assert.same({ 6 }, fleet:history "wide.f")
  end)
end)

releases.describe("the examples", function(old)
  local examples = old.source .. "/examples/"
  local NOWHERE, BUS = "127.0.0.1:9", "unix:///nonexistent/bus" -- `m2m check` opens neither

  local function arguments_of(name)
    if name == "gateway.lua" then
      return "udp://" .. NOWHERE, support.file("boiler.csv", old:run("check", examples .. "boiler.lua", "--csv")), NOWHERE
    end
    if name == "bus/agent.lua" then return BUS, "udp://" .. NOWHERE, NOWHERE end
    if name == "bus/heater.lua" then return BUS end
  end

  -- Those in embed/ need their C hosts.
  for _, name in ipairs(files.lines_of(("cd '%s' && ls *.lua bus/*.lua"):format(examples))) do
    it(name .. " gives the same under `m2m check`, in every format", function()
      local arguments = { arguments_of(name) }
      for _, format in ipairs { "table", "markdown", "csv", "json" } do
        local function check(version)
          return version:start("check", examples .. name, "--format", format, "--", table.unpack(arguments))
        end
        local before, after = check(old), check(new)
        assert.same({ before:wait() }, { after:wait() }, format)
        if format == "table" then assert.same({ 0, true }, { after.status, #after.out > 0 }, after.err) end
      end
    end)
  end
end)
