local process = require "spec.support.process"
local raw = require "spec.support.raw"
local remote = require "m2m.cli.remote"
local stand_in = require "spec.support.stand_in"
local support = require "spec.support"
local uv = require "luv"

local HANG = 'print "stuck"; (("a"):rep(100)):find(("a*"):rep(50) .. "b")'

local function read(path)
  local file <close> = io.open(path)
  return file and file:read "a" or ""
end

local function process_state(pid)
  return read(("/proc/%d/stat"):format(pid)):match "%) (%a)" or "Z"
end

local function wait_for(seconds)
  local deadline = uv.hrtime() + seconds * 1e9
  support.eventually(function() return uv.hrtime() > deadline end)
end

--- Stands for systemd: its `out` is all that comes to the socket.
local function listen(name)
  name = name or support.folder() .. "/notify"
  local address = name:gsub("^@", "abstract-recv:"):gsub("^/", "unix-recv:/")
  local manager = process.start { "socat", "-u", address, "-", env = { LD_PRELOAD = false } }
  support.eventually(function() return read("/proc/net/unix"):find(name, 1, true) end)
  manager.name = name
  return manager
end

local function evaluate(state, source)
  return assert(remote.connect(state)):ask("shell", { source = source })
end

describe("the watchdog", function()
  it("is absent when nothing supervises", function()
    stand_in.start("assert(dog == nil)", { NOTIFY_SOCKET = false })
  end)

  it("tells systemd each state, at a path or an abstract name", function()
    for _, manager in ipairs { listen(), listen("@" .. support.folder()) } do
      local before = uv.hrtime() // 1000
      local agent = stand_in.start("dog.reloading()", { NOTIFY_SOCKET = manager.name })
      agent:stop()
      local time = manager:await("out", "^RELOADING=1\nMONOTONIC_USEC=(%d+)READY=1STOPPING=1$")
      assert.is_true(before < tonumber(time) and tonumber(time) < uv.hrtime() // 1000)
    end
  end)

  it("beats while the loop turns, through an exec, and not once it is stuck", function()
    local manager = listen()
    local agent = stand_in.start(nil, { NOTIFY_SOCKET = manager.name, WATCHDOG_USEC = 40000 })
    evaluate(agent.state, 'require("m2m.sys.guard").exec("lua5.4", "lua5.4", arg[0])')
    manager:await("out", "READY=1.*READY=1" .. ("WATCHDOG=1"):rep(3))
    evaluate(agent.state, ("require('luv').new_signal():start('sigusr1', function() dog.stopping() %s end)"):format(HANG))
    uv.kill(agent.pid, "sigusr1")
    manager:await("out", "STOPPING")
    wait_for(0.1)
    assert.matches("STOPPING=1$", manager.out)
  end)

  it("does not beat for another process, nor keep the loop running", function()
    local manager = listen()
    local agent = stand_in.start([[
      assert(os.execute "lua5.4 -e 'assert(not require(\"m2m.agent.watchdog\").start())'")
      m2m.after(0.05, function() idle:cancel() end)
    ]], { NOTIFY_SOCKET = manager.name, WATCHDOG_USEC = 4000, WATCHDOG_PID = manager.pid })
    assert.equal(0, agent:wait())
    assert.equal("READY=1", manager:await("out", "(.*)STOPPING"))
    assert.equal(0, stand_in.start("idle:cancel()", { NOTIFY_SOCKET = manager.name, WATCHDOG_USEC = 4000 }):wait())
  end)

  it("says READY again if systemd was too busy, and warns once if it is not there", function()
    local manager = listen()
    uv.kill(manager.pid, "sigstop")
    stand_in.start("for _ = 1, 2000 do dog.reloading() end", { NOTIFY_SOCKET = manager.name })
    uv.kill(manager.pid, "sigcont")
    manager:await("out", "READY=1")
    local _, _, err = stand_in.start("dog.reloading()", { NOTIFY_SOCKET = manager.name .. "-not" }):stop()
    assert.matches("^[^\n]*cannot notify systemd[^\n]*\n$", err)
  end)
end)

describe("the supervisor", function()
  local function supervisor_script(period)
    return support.file("supervise.lua", ([[
      local supervisor = require "m2m.cli.supervisor"
      assert(not require("m2m.agent.watchdog").is_child())
      supervisor.SECONDS_TO_STOP = %s
      os.exit(supervisor.run(table.move(arg, 1, #arg, 1, {}), { watchdog = %s }), true)
    ]]):format(period or 10, period))
  end

  --- The script has `run`, which counts its starts.
  local function supervise(script, period, env)
    local state = support.folder()
    script = ([[
      assert(require("m2m.agent.watchdog").is_child())
      local runs = io.open(os.getenv "M2M_STATE" .. "/runs", "a")
      runs:write "x"
      run = runs:seek "end"
      runs:close()
    ]]) .. script
    env = env or {}
    env.M2M_STATE = state
    local supervisor = process.start { "lua5.4", supervisor_script(period), "lua5.4", stand_in.PATH, script, env = env }
    supervisor.state = state
    support.after_test(function() supervisor:stop() end)
    return supervisor
  end

  local function agent_of(supervisor)
    return tonumber(supervisor:await("out", "ready (%d+)\n"))
  end

  it("restarts a child that fails or dies, ever later, and ends when it succeeds", function()
    local status, _, err = supervise([[
      if run == 1 then os.exit(1, true) elseif run == 2 then require("luv").kill(pid, "sigkill") end
      idle:cancel()
    ]]):wait()
    assert.equal(0, status)
    local first, second = err:match "exited with status 1; restarting it in (%S+) s\n.*died of SIGKILL; .* in (%S+) s\n$"
    assert.is_true(tonumber(first) <= 0.5 and tonumber(second) >= 0.5)
  end)

  it("ends on wrong usage, on a program that is missing, and on a signal between two starts", function()
    assert.same({ 2, "", "" }, { supervise("os.exit(2, true)"):wait() })
    local status, _, err = process.start { "lua5.4", supervisor_script(), support.folder() .. "/missing" }:wait()
    assert.equal(1, status)
    assert.matches("cannot start .*missing", err)
    local supervisor = supervise "if run == 1 then os.exit(1, true) end"
    supervisor:await("err", "restarting")
    assert.equal(0, supervisor:stop())
  end)

  it("replaces a child that is stuck in string.find", function()
    local supervisor = supervise(("if run == 1 then m2m.after(0.4, function() %s end) end"):format(HANG), 0.5)
    supervisor:await("out", "stuck\n.*ready")
    assert.matches("the agent was killed: it gave no sign of life for 0.5 s", supervisor.err)
    assert(evaluate(supervisor.state, "assert(run == 2)"))
  end)

  it("allows three times as long before the first beat", function()
    local supervisor = supervise(HANG, 0.2)
    assert.equal("0.6", supervisor:await("err", "no sign of life for (%S+) s"))
  end)

  it("takes neither an exec nor time spent stopped for a hang", function()
    local supervisor = supervise("", 0.6)
    local agent = agent_of(supervisor)
    evaluate(supervisor.state, 'require("m2m.sys.guard").exec("lua5.4", "lua5.4", arg[0], arg[1])')
    supervisor:await("out", "ready.*ready")
    uv.kill(supervisor.pid, "sigtstp")
    support.eventually(function() return process_state(agent) == "T" and process_state(supervisor.pid) == "T" end)
    wait_for(0.9)
    uv.kill(supervisor.pid, "sigcont")
    wait_for(0.9)
    assert.same({ 0, ("ready %d\n"):format(agent):rep(2) .. "stopped\n", "" }, { supervisor:stop() })
  end)

  it("passes on SIGHUP, and speaks to systemd in the child's place", function()
    local manager = listen()
    local supervisor = supervise([[
      assert(not os.getenv "NOTIFY_SOCKET")
      assert(os.execute "lua5.4 -e 'assert(not require(\"m2m.agent.watchdog\").start())'")
      local signal = require("m2m.loop.resources").handle(require("luv").new_signal())
      signal:start("sighup", function() print "hangup" end)
    ]], nil, { NOTIFY_SOCKET = manager.name })
    manager:await("out", "READY=1")
    uv.kill(supervisor.pid, "sighup")
    supervisor:await("out", "hangup")
    assert.equal(0, supervisor:stop())
    manager:await("out", "^READY=1STOPPING=1$")
  end)

  it("kills a child that does not stop in time, or at a second signal, for good", function()
    local late = supervise(HANG, 0.5)
    late:await("out", "stuck")
    assert.equal(1, late:stop())
    assert.matches("^[^\n]*did not stop within 0.5 s\n$", late.err)
    local hurried = supervise(HANG)
    hurried:await("out", "stuck")
    uv.kill(hurried.pid, "sigint")
    assert.equal(1, hurried:stop())
    assert.matches("^[^\n]*a second signal came\n$", hurried.err)
  end)

  it("lets Ctrl-C on a terminal reach the child once", function()
    local keyboard = raw.listen()
    local child = support.file("child.lua", [[
      local uv, count = require "luv", 0
      uv.new_signal():start("sigint", function()
        count = count + 1
        uv.new_timer():start(200, 0, function() print("interrupts: " .. count .. ".") os.exit(0) end)
      end)
      local stat = io.open("/proc/self/stat"):read "a"
      print(("in the foreground: %s."):format(stat:match "%) . %d+ (%d+)" == stat:match "%) . %d+ %d+ %d+ %d+ (%S+)"))
      uv.run()
    ]])
    local script = support.file("session.sh", ([[
      trap : INT
      LD_PRELOAD='%s' lua5.4 %s env -u LD_PRELOAD lua5.4 %s
      echo status $?.; read -r _
    ]]):format(os.getenv "LD_PRELOAD" or "", supervisor_script(), child))
    process.start { "socat", (keyboard.address:gsub("://", ":")), "exec:sh " .. script .. ",pty,setsid,ctty,stderr",
      env = { LD_PRELOAD = false } }
    local screen = keyboard.accept()
    local function shown(label) return screen:take(function(text) return text:match(label .. " (%w+)%.()") end) end
    assert.equal("false", shown "foreground:")
    screen:send "\3"
    assert.same({ "1", "0" }, { shown "interrupts:", shown "status" })
  end)

  it("is not outlived by its child", function()
    local supervisor = supervise("", 0.5)
    agent_of(supervisor)
    local _, out, err = supervisor:stop "sigkill"
    assert.matches("stopped\n$", out)
    assert.matches("the supervisor has gone", err)
  end)
end)
