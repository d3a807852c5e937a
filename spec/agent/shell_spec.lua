local bysant = require "m2m.bysant"
local control = require "m2m.agent.control"
local inspect = require "m2m.agent.control.inspect"
local m2m = require "m2m"
local process = require "spec.support.process"
local raw = require "spec.support.raw"
local remote = require "m2m.cli.remote"
local shell = require "m2m.agent.control.shell"
local support = require "spec.support"
local uv = require "luv"

local state, listener, globals, tree

local function start_agent()
  state, globals, tree = support.folder(), setmetatable({}, { __index = _G }), m2m.tree { x = 1 }
  listener = assert(control.listen(state, {
    shell = shell.handler(function() return globals, { m2m = m2m, tree = tree } end),
  }))
end

local function pipe(input)
  return process.start { "sh", "-c", 'exec "$0" shell --state "$1" <"$2"', process.M2M, state, support.file("input", input) }
end

local WAITER = "local _ <close> = setmetatable({}, { __close = function() _G.closed = true end }) _G.began = true m2m.sleep(99)"

describe("a value in the shell", function()
  it("is sorted, nested and quoted", function()
    assert.equal('{ 1, 2.0, [10] = true, a = {}, ["b c"] = "\\x1B\\n\\"é", [false] = null }',
      inspect { 1, 2.0, a = {}, ["b c"] = '\27\n"é', [10] = true, [false] = m2m.null })
    local long = ("y"):rep(70)
    assert.equal(('{\n  a = {\n    b = "%s",\n  },\n  c = { 1 },\n}'):format(long), inspect { a = { b = long }, c = { 1 } })
  end)

  it("shows cycles, repeats and objects without their insides", function()
    local shared, cycle = { 1 }, {}
    cycle.self = cycle
    assert.equal("{ { 1 }, { 1 }, { self = <cycle> }, <m2m.tree> }", inspect { shared, shared, cycle, m2m.tree { key = "s" } })
    assert.equal("{ [<m2m.tree>] = 1 }", inspect { [m2m.tree()] = 1 })
    assert.equal("\\x07", inspect(setmetatable({}, { __tostring = function() return "\a" end })))
    assert.matches("__tostring fails", inspect(setmetatable({}, { __tostring = error })))
    assert.equal("{}", inspect(setmetatable({}, { __index = error, __pairs = error, __len = error })))
  end)

  it("has a bounded size", function()
    local list, wide = {}, {}
    for i = 1, 100000 do list[i] = i end
    assert.matches("200,%s+%.%.%. %(99800 more%),\n}$", inspect(list))
    assert.matches('^"aé.*é"%.%.%. %(20001 bytes%)$', inspect("a" .. ("é"):rep(10000)))
    for _ = 1, 20 do
      local outer = {}
      for i = 1, 100 do outer[i] = wide end
      wide = outer
    end
    assert.is_true(#inspect(wide) < 100000)
    assert.matches("{...}", inspect(wide), 1, true)
  end)
end)

describe("m2m shell on a pipe", function()
  before_each(start_agent)

  it("prints values, runs statements, joins lines and waits", function()
    assert.same({ 0, '2\t"a"\tnil\n1\t{ 1 }\n2\t{ 2 }\n7\n{ x = 1 }\n\\x1B[2J\tb\nc\n', "" }, { pipe [[
      1 + 1, "a", nil
      for i = 1, 2 do
        m2m.sleep(0.001) print(i, { i })
      end

      a = 3 -- a comment
      local b = 4
      a +
        b
      return tree:get ""
      print("\27[2J", "b\nc")]]:wait() })
  end)

  it("shows errors to the user alone, goes on, and fails", function()
    local status, out, err = pipe 'error "\\a"\nx = = 1\nerror { code = 5 }\n"on"\nif true then':wait()
    assert.same({ 1, '"on"\n' }, { status, out })
    assert.matches("^shell:1: \\x07\nstack traceback:\n[^\n]*'error'\n\tshell:1: in main chunk\nshell:1: unexpected symbol", err)
    assert.matches("{ code = 5 }\nstack.*'end' expected near <eof>\n$", err)
    assert.equal("", support.take_log())
  end)

  it("sees the current script's globals first, and keeps its own names to itself", function()
    local connection, said = assert(remote.connect(state)), nil
    function connection.on_output(output) said = output end
    local function evaluate(source)
      assert(connection:ask("shell", { source = source }))
      return said
    end
    evaluate "mine = 1 _G.theirs = 2"
    assert.same({ nil, 2 }, { globals.mine, globals.theirs })
    globals = { tree = "the script's" }
    assert.equal('1\tnil\t"the script\'s"', evaluate "mine, theirs, tree")
    assert.same({ 0, "nil\n", "" }, { pipe "mine":wait() })
    support.fails("malformed", connection:ask("shell", 5))
  end)

  it("cancels the evaluation of a client that goes", function()
    local client = pipe(WAITER)
    support.eventually(function() return globals.began end)
    assert.equal(130, client:stop "sigint")
    support.eventually(function() return globals.closed end)
  end)

  it("loses none of a long output, and holds little for a client that does not read", function()
    local status, out = pipe 'for i = 1, 3000 do print(("x"):rep(999)) end':wait()
    assert.same({ 0, 3000000 }, { status, #out })

    local peer = raw.connect("unix://" .. state .. "/control")
    peer.handle:read_stop()
    peer:send(bysant.encode { name = "shell", request = { source = [[
      _G.say = print
      for i = 1, 1e5 do _G.count = i print(("x"):rep(999)) end]] } })
    support.eventually(function() return globals.count end)
    support.run_for(1)
    assert.is_true(globals.count < 2000)
    for _ = 1, 10000 do globals.say(("y"):rep(999)) end
    listener:close()
    peer:resume()
    peer:await_end()
    assert.is_true(#peer.buffer < 3000000)
    assert.matches("output was dropped", peer.buffer:sub(-100))
  end)
end)

describe("m2m shell on a terminal", function()
  local home

  before_each(function()
    start_agent()
    home = support.folder()
  end)

  --- After the shell, the terminal shows its exit status and modes.
  local function open_terminal(lua_init)
    local keyboard = raw.listen()
    local script = support.file("session.sh", ([[
      trap : INT
      LD_PRELOAD='%s' '%s' shell --state '%s'
      echo "status $?"; stty -a; echo finished; read -r _
    ]]):format(os.getenv "LD_PRELOAD" or "", process.M2M, state))
    process.start { "socat", keyboard.address:gsub("://", ":") .. ",nodelay", "exec:sh " .. script .. ",pty,setsid,ctty,stderr",
      env = { LD_PRELOAD = false, HOME = home, XDG_STATE_HOME = false, TERM = "xterm", LUA_INIT_5_4 = lua_init,
        ASAN_OPTIONS = "detect_leaks=0" } } -- lua-readline never frees a line
    local screen = keyboard.accept()
    function screen.expect(pattern)
      return screen:take(function(shown) return shown:match("(" .. pattern .. ")()") end)
    end
    function screen.type(keys, pattern)
      screen:send(keys)
      return screen.expect(pattern)
    end
    screen.greeting = screen.expect ".*> "
    return screen
  end

  it("edits lines, and keeps them in a private file for the next session", function()
    local screen = open_terminal()
    screen.type("6 * 7\27[D1\r", "102\r\n.*> ")
    screen.type("\4", "status 0")
    local history = home .. "/.local/state/m2m/shell.history"
    assert.equal("6 * 17\n", io.lines(history, "a")())
    assert.equal("600", ("%o"):format(uv.fs_stat(history).mode & 511))
    assert(io.open(history, "w"):write(("old\n"):rep(3000), "6 * 17\n")):close()
    open_terminal().type("\27[A\r", "102")
    assert.equal(("old\n"):rep(999) .. "6 * 17\n", io.lines(history, "a")())
  end)

  for name, lua_init in pairs { ["with Readline"] = false, ["without it"] = "package.preload.readline = error" } do
    it("lets Ctrl-C drop a line or an evaluation, " .. name, function()
      local screen = open_terminal(lua_init)
      assert.equal(lua_init ~= false, screen.greeting:find "install the package lua%-readline" ~= nil)
      screen.type("if true then\r", ">> ")
      screen.type("half", "half")
      screen.type("\3", "\n.*> ")
      screen:send(WAITER .. "\r")
      support.eventually(function() return globals.began end)
      screen.type("\3", "interrupted.*> ")
      assert.is_true(globals.closed)
      screen.type("while true do print(1) m2m.sleep(0) end\r", "1\r\n1\r\n")
      screen.type("\3", "interrupted.*> ")
      screen.type("\4", "status 0")
    end)

    it("shows a watcher's output at the prompt, and restores the terminal if the agent goes, " .. name, function()
      local screen = open_terminal(lua_init)
      screen.type("tree:watch('x', print)\r", "<m2m.watcher>.*> ")
      tree:set("x", 42)
      screen.expect "42\tx.*> "
      listener:close()
      assert.matches(" icanon .* echo ", screen.expect "closed the connection.*status 1.*finished")
    end)
  end

  it("leaves at the second Ctrl-C if the agent does not answer", function()
    local asked
    function listener.handlers.shell(_, session)
      asked = "running"
      function session.on_interrupt() asked = "interrupted" end
      m2m.sleep(99)
    end
    local screen = open_terminal()
    screen:send "1\r"
    support.eventually(function() return asked end)
    screen:send "\3"
    support.eventually(function() return asked == "interrupted" end)
    screen.type("\3", "status 1")
  end)
end)
