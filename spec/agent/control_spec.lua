local bysant = require "m2m.bysant"
local control = require "m2m.agent.control"
local m2m = require "m2m"
local process = require "spec.support.process"
local raw = require "spec.support.raw"
local remote = require "m2m.cli.remote"
local stand_in = require "spec.support.stand_in"
local support = require "spec.support"
local uv = require "luv"

local ECHO = { echo = function(request) return request end }

local function serve(handlers, state)
  state = state or support.folder()
  local listener = assert(control.listen(state, handlers))
  return assert(remote.connect(state)), state, listener
end

describe("the control socket", function()
  it("answers with results, refusals and failures, and goes on", function()
    local connection = serve {
      echo = ECHO.echo,
      refuse = function() return nil, "not now", "busy" end,
      fail = function() error "oops" end,
      uncodable = function() return print end,
      count = function(_, session)
        m2m.sleep(0.001)
        session.count = (session.count or 0) + 1
        return session.count
      end,
    }
    assert.same({ a = { 1, 2.5, "\255" } }, connection:ask("echo", { a = { 1, 2.5, "\255" } }))
    assert.same({ false }, { connection:ask("echo", false) })
    assert.equal("not now", support.fails("busy", connection:ask "refuse"))
    assert.matches("oops", support.fails("failed", connection:ask "fail"))
    assert.matches("a control request failed.*oops", support.take_log())
    assert.matches("cannot send the result", support.fails("failed", connection:ask "uncodable"))
    assert.matches("does not take 'other'", support.fails("unknown", connection:ask "other"))
    assert.same({ 1, 2 }, { connection:ask "count", connection:ask "count" })
    assert.equal(1, assert(remote.connect(connection.directory)):ask "count")
  end)

  it("lets a handler finish after its client has timed out", function()
    local finished
    local connection = serve { slow = function() m2m.sleep(60); finished = true end }
    support.fails("timeout", connection:ask("slow", {}, 0.05))
    support.fails("timeout", connection:ask "slow")
    support.idle()
    support.advance(60)
    assert.is_true(finished)
  end)

  it("works in a directory whose path is longer than a socket's address", function()
    local state = support.folder() .. "/" .. ("d"):rep(200)
    assert(uv.fs_mkdir(state, 448))
    local connection, _, listener = serve(ECHO, state)
    assert.equal(1, connection:ask("echo", 1))
    assert.equal("socket", uv.fs_stat(state .. "/control").type)
    listener:close()
    assert.is_nil((uv.fs_stat(state .. "/control")))
    support.fails("closed", connection:ask("echo", 1))
    support.fails("absent", remote.connect(state))
  end)

  it("replaces the socket of an agent that was killed, and leaves its successor's alone", function()
    local agent = stand_in.start()
    agent:stop "sigkill"
    support.fails("absent", remote.connect(agent.state))
    local first = assert(control.listen(agent.state, {}))
    assert(control.listen(agent.state, ECHO))
    first:close()
    assert.equal(1, assert(remote.connect(agent.state)):ask("echo", 1))
    support.fails("not_found", control.listen(agent.state .. "/missing", {}))
  end)

  it("has mode 600 under any umask, and does not keep the loop running", function()
    local script = support.file("mode.lua", [[
      assert(require("m2m.agent.control").listen(arg[1], {}))
      require("m2m").run()
      io.write(("%o"):format(require("luv").fs_stat(arg[1] .. "/control").mode & 4095))
    ]])
    for _, mask in ipairs { "000", "777" } do
      local run = process.start { "sh", "-c", 'umask $0; exec lua5.4 "$@"', mask, script, support.folder() }
      assert.same({ 0, "600", "" }, { run:wait() })
    end
  end)

  local as_root = uv.getuid() == 0 and it or pending
  as_root("shuts out another user, even if the file's mode is changed", function()
    local _, state = serve(ECHO)
    local function visit()
      return process.start { "setpriv", "--reuid=65534", "--regid=65534", "--clear-groups",
        "socat", "-u", "unix-connect:" .. state .. "/control", "-", env = { LD_PRELOAD = false } }:wait()
    end
    assert(uv.fs_chmod(state, 511))
    assert.matches("Permission denied", (select(3, visit())))
    assert(uv.fs_chmod(state .. "/control", 511))
    visit()
    assert.matches("refused a connection from user 65534", support.take_log())
  end)

  it("refuses bad, huge and overlapping requests", function()
    local connection, state = serve { echo = ECHO.echo, wait = function() m2m.sleep(0.2) end }
    local huge = ("x"):rep(1 << 20)
    support.fails("limit", connection:ask("echo", huge))
    assert.equal(1000000, #connection:ask("echo", huge:sub(1, 1000000)))
    for code, bytes in pairs {
      limit = bysant.encode { name = "echo", request = huge }, malformed = bysant.encode(7),
      busy = bysant.encode({ name = "wait" }):rep(2),
    } do
      local peer = raw.connect("unix://" .. state .. "/control")
      peer:send(bytes)
      assert.equal(code, peer:take(bysant.decode).code)
      peer:await_end()
    end
  end)

  it("takes 16 connections, and another once one has left", function()
    local first, state = serve(ECHO)
    for _ = 2, 16 do assert(assert(remote.connect(state)):ask("echo", 1)) end
    assert.matches("16 control connections", support.fails("limit", assert(remote.connect(state)):ask("echo", 1)))
    first:close()
    support.idle()
    assert.equal(1, assert(remote.connect(state)):ask("echo", 1))
  end)
end)

describe("m2m reload", function()
  it("succeeds in silence, or prints the agent's message", function()
    local refusal
    local _, state = serve { reload = function() return not refusal, refusal end }
    assert.same({ 0, "", "" }, { process.m2m("reload", "--state", state):wait() })
    refusal = "a.lua:1: \27[2J\nstack traceback:\n\ta.lua:1: in main chunk"
    assert.same({ 1, "", "m2m: a.lua:1: \\x1B[2J\nstack traceback:\n\ta.lua:1: in main chunk\n" },
      { process.start { process.M2M, "reload", env = { M2M_STATE = state } }:wait() })
  end)

  it("fails if the agent ends before it answers", function()
    local agent = stand_in.start "function handlers.reload() os.exit(3, true) end"
    assert.same({ 1, "", "m2m: the agent closed the connection\n" }, { process.m2m("reload", "--state", agent.state):wait() })
  end)

  it("finds the one agent, prefers one that runs, and names several", function()
    local home = support.folder()
    local folder = home .. "/.local/state/m2m/"
    local function reload(xdg)
      local env = { M2M_STATE = false, HOME = not xdg and home, XDG_STATE_HOME = xdg or false }
      return (select(3, process.start { process.M2M, "reload", env = env }:wait()))
    end
    local function start(name)
      local script = ("function handlers.reload() return nil, 'this is %s' end"):format(name)
      return stand_in.start(script, { M2M_STATE = folder .. name })
    end
    assert.matches("there is no agent in", reload())
    start("a"):stop()
    assert.matches("no agent is running in " .. folder .. "a\n", reload(), 1, true)
    start "b"
    assert.equal("m2m: this is b\n", reload())
    assert.equal("m2m: this is b\n", reload(home .. "/.local/state"))
    start "c"
    assert.matches(("from %sb, %sc\n"):format(folder, folder), reload(), 1, true)
  end)
end)
