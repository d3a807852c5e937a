-- Updates under `m2m run`: whatever becomes of one, the agent works and takes the next.

local Agent = require "spec.support.agent"
local collector = require "spec.support.collector"
local process = require "spec.support.process"
local raw = require "spec.support.raw"
local support = require "spec.support"
local updates = require "spec.support.updates"

describe("an update", function()
  local server, signer, agent, heard

  --- Its command `which` gives its version. A device polls at most once a second, so it keeps sending records,
  --- whose replies bring the commands sooner.
  local function script(version, rest, uplink)
    return ([[
      local tree = m2m.tree { which = { command = function() return "%d" end } }
      local uplink = assert(m3da.uplink(tree, { id = "dev", max_backoff = 0.1, %s })) %s
      print "running %d" %s]]):format(version, uplink or ("server = %q, password = 'secret'"):format(server.address),
      updates.CHATTER, version, rest or "")
  end

  local function start(...)
    agent = Agent.start(script(0), "--update-key", signer.key_file, "--trial", "0.2", ...)
  end

  local function send(version, ...)
    return server:update("dev", signer.sign(Agent.MODULES .. script(version, ...), version)):wait(20)
  end

  local function outcome()
    return support.eventually(function()
      while server.messages[heard + 1] do
        heard = heard + 1
        if server.messages[heard].path == "@sys.update" then return server.messages[heard].body end
      end
    end, 20)
  end

  local function assert_runs(version)
    assert.equal(tostring(version), server:send("dev", "which"):wait(20))
  end

  local function install(version, ...)
    assert(send(version, ...))
    local status = outcome()
    assert.same({ "confirmed", version, version }, { status.state, status.version, status.installed })
    assert_runs(version)
  end

  local function assert_rolled_back(version, reason, to)
    local status = outcome()
    assert.same({ "rolled_back", version, to }, { status.state, status.version, status.installed })
    assert.matches(reason, status.reason)
    assert_runs(to)
  end

  before_each(function()
    server, signer, heard = collector(nil, { credentials = { dev = "secret" } }), updates.signer(), 0
  end)

  it("that passes its trial stays through a restart and a reload, until the file changes", function()
    start()
    install(1)
    agent.process:stop "sigkill"
    agent:run():await("out", "running 1")
    assert.equal(0, agent:reload())
    assert.equal("confirmed\t1", agent:evaluate "tree:get '@sys.update.state', tree:get '@sys.update.installed'":gsub('"', ""))
    assert.equal(1, agent:reload "error 'boom'")
    assert_runs(1)
    assert.equal(0, agent:reload(script(0, "-- new")))
    assert_rolled_back(1, "was replaced", 0)
  end)

  it("that is unsigned, altered, foreign, old or cut off is refused", function()
    start()
    install(2)
    local package = signer.sign(script(3), 3)
    for reason, bad in pairs {
      ["not signed"] = script(3), altered = package:gsub("running", "ruining"), ["not newer"] = signer.sign(script(1), 1),
      ["another key"] = updates.signer().sign(script(3), 3), ["cut off"] = package:sub(1, -80),
    } do
      assert.matches(reason, support.fails("refused", server:update("dev", bad):wait(20)))
    end
    assert.not_matches("running [13]", agent.process.out)
    install(3)
  end)

  for failure, case in pairs {
    ["fails while loading"] = { "error 'boom'", "version 2:3: boom" },
    ["fails in its first timer"] = { "m2m.after(0.05, function() error 'boom' end)", "a timer failed: version 2:3: boom" },
    ["has a handler that never waits"] = { "m2m.after(0, function() while true do end end)", "without waiting" },
    ["fills the heap"] = { "m2m.after(0, function() while true do hoard = { hoard } end end)", "memory" },
    ["exits"] = { "m2m.after(0, os.exit)", "cannot exit" },
    ["stops the loop"] = { "m2m.stop()", "it stopped the agent" },
    ["has the wrong password"] = { "", "did not reach the server", "password = 'wrong', server = '%s'" },
    ["has no password"] = { "", "no uplink that may send updates", "server = '%s'" },
    ["has the wrong server"] = { "", "connection refused", "password = 'secret', server = '%.0s%s'" },
  } do
    it("that " .. failure .. " is rolled back, with the reason", function()
      start("--time-limit", "0.5", "--memory", "8M")
      install(1)
      assert(send(2, case[1], case[3] and case[3]:format(server.address, raw.vacant_address())))
      assert_rolled_back(2, case[2], 1)
      install(2)
    end)
  end

  it("is not blamed for the errors of the script that it replaces", function()
    agent = Agent.start(script(0, [[
      m2m.every(0.01, function() m2m.sleep(0.1) error "old" end)
      m2m.spawn(function()
        local _ <close> = setmetatable({}, { __close = function() error "old" end })
        m2m.sleep(math.huge)
      end)]]), "--update-key", signer.key_file, "--trial", "0.2")
    agent:await("err", "old")
    install(1)
  end)

  it("that comes during a reload has its trial after that", function()
    start()
    assert_runs(0)
    agent:write([[
      print "loading"
      while not io.open(arg[0] .. ".go") do m2m.sleep(0.01) end ]] .. script(0))
    agent:signal "sighup"
    agent:await("out", "loading")
    local sent = {}
    for i, command in ipairs(updates.commands(signer.sign(Agent.MODULES .. script(1, "m2m.after(0, error)"), 1), 9999)) do
      sent[i] = server:send("dev", command.path, command.body)
    end
    assert_runs(0) -- so the install has come too
    updates.write(agent.script .. ".go", "")
    assert(sent[2]:wait(20))
    assert_rolled_back(1, "a timer failed", 0)
  end)

  it("that uses up the descriptors gives way to the confirmed one", function()
    start()
    install(1)
    local limit = process.start { "prlimit", "--nofile=64", "--pid", agent.process.pid, env = { LD_PRELOAD = false } }
    assert.equal(0, limit:wait())
    assert(send(2, [[m2m.after(0.05, function()
      while true do assert(marathon.serve(tree, { listen = "udp://127.0.0.1:0" })) end
    end)]]))
    assert_rolled_back(2, "too many open files", 1)
  end)

  it("that hangs the agent is rolled back after the watchdog", function()
    start("--supervise", "--watchdog", "1")
    assert(send(1, "string.find(('a'):rep(5000), ('.-'):rep(20) .. 'b')"))
    assert_rolled_back(1, "stopped during its trial", 0)
    assert.equal(0, agent.process:stop())
  end)

  it("is rolled back after a crash during its trial, and keeps others out until then", function()
    start("--trial", "100")
    assert(send(1))
    assert_runs(1)
    assert.matches("on trial", support.fails("refused", send(2)))
    assert.matches("on trial", select(2, agent:reload()))
    agent.process:stop "sigkill"
    agent:run()
    assert_rolled_back(1, "stopped during its trial", 0)
  end)

  it("that no longer loads gives way to the one before, unless nothing loads", function()
    local flag = support.folder() .. "/"
    local function needing(name) return ("assert(not io.open %q, 'no sensor')"):format(flag .. name) end
    agent = Agent.start(script(0, needing "all"), "--update-key", signer.key_file, "--trial", "0.2")
    install(1, needing "all")
    install(2, needing "all" .. needing "one")
    agent.process:stop()
    updates.write(flag .. "all", "")
    assert.equal(1, agent:run().process:wait())
    os.rename(flag .. "all", flag .. "one")
    agent:run()
    assert_rolled_back(2, "no sensor", 1)
  end)

  it("is refused without a public key", function()
    assert.equal(2, process.m2m("run", "x.lua", "--trial", "1"):wait())
    agent = Agent.start(script(0))
    assert.matches("updates are off", support.fails("refused", send(1)))
  end)
end)
