-- What a script opens with m2m.net and m2m.process, under `m2m run` and `m2m check`.

local Agent = require "spec.support.agent"
local pids = require "spec.support.pids"
local process = require "spec.support.process"
local pty = require "spec.support.pty"
local raw = require "spec.support.raw"
local support = require "spec.support"
local uv = require "luv"

local MODULES = 'local net, process = require "m2m.net", require "m2m.process" io.stdout:setvbuf "line" '

local function take_line(stream)
  return stream:take(function(bytes) return bytes:match "^(.-)\n()" end)
end

local function ask(stream)
  stream:send "who\n"
  return take_line(stream)
end

describe("a reload", function()
  it("hands a listener and a UDP socket over, or back, and ends the old script's connections", function()
    local function script(name)
      return MODULES .. ([[
        local server = net.listen("tcp://127.0.0.1:0", function(s) for _ in s:lines() do s:write "NAME\n" end end)
        local socket = net.datagram "udp://127.0.0.1:0"
        m2m.spawn(function() while true do socket:send("NAME", (select(2, socket:receive()))) end end)
        print(server.address, socket.address)]]):gsub("NAME", name)
    end
    local agent = Agent.start(script "old")
    local tcp, udp = agent:await("out", "tcp%S+"), agent:await("out", "(udp%S+)\n")
    local client = raw.connect(tcp)
    assert.equal(1, (agent:reload(script "bad" .. " error 'no'")))
    assert.same({ "old", "old", "old" }, { ask(client), ask(raw.connect(tcp)), raw.udp():ask("who", udp) })
    assert.equal(0, (agent:reload(script "new")))
    client:await_end()
    assert.same({ "new", "new" }, { ask(raw.connect(tcp)), raw.udp():ask("who", udp) })
  end)

  it("lets a connection's handler finish its answer", function()
    local gate = raw.listen()
    local agent = Agent.start(MODULES .. ([[
      print(net.listen("tcp://127.0.0.1:0", function(s)
        s:read_line()
        s:write(net.connect "%s":read_line() .. "\n")
      end).address)]]):format(gate.address))
    local client = raw.connect(agent:await("out", "(tcp%S+)\n"))
    client:send "request\n"
    local backend = gate.accept()
    assert.equal(0, (agent:reload "m2m.every(60, print)"))
    backend:send "answer\n"
    assert.equal("answer", take_line(client))
    backend:await_end()
  end)

  it("hands a serial line over with its half line, and gives it back even if it had to be closed", function()
    local path = support.folder() .. "/tty"
    local device = pty.plug(path)
    local function script(name, query)
      return MODULES .. ([[
        assert(net.connect "serial://PATH"):close()
        local line = assert(net.connect "serial://PATH")
        m2m.spawn(function() for text in line:lines() do line:write("NAME " .. text .. "\n") end end)
        print "ready"]]):gsub("%u%u%u%u", { PATH = path .. (query or ""), NAME = name })
    end
    local agent = Agent.start(script "old")
    agent:await("out", "ready")
    assert.equal(1, (agent:reload(script "bad" .. " error 'no'")))
    assert.equal("old who", ask(device))
    assert.equal(1, (agent:reload(script("bad", "?baud=300") .. " error 'no'")))
    device:send "again\nha"
    assert.equal("old again", take_line(device))
    assert.equal(0, (agent:reload(script "new")))
    device:send "lf\n"
    assert.equal("new half", take_line(device))
    assert.equal(1, agent:descriptors(uv.fs_realpath(path)))
  end)

  it("ends what a task, a timer or a connection's handler opened, and the children of that", function()
    local peer = raw.listen()
    local agent = Agent.start(MODULES .. ([[
      local function open()
        assert(net.connect "%s")
        print("pids", process.start { "sh", "-c", "sleep 99 & echo $$ $!; wait" }.stdout:read_line())
      end
      m2m.spawn(open)
      m2m.after(0, open)
      net.connect(net.listen("tcp://127.0.0.1:0", open).address)]]):format(peer.address))
    local lines = agent:await("out", ("pids.-\n"):rep(3))
    assert.equal(0, (agent:reload "m2m.every(60, print)"))
    for _ = 1, 3 do peer.accept():await_end() end
    for child, grandchild in lines:gmatch "(%d+) (%d+)" do
      support.eventually(function() return not pids.state(child) end)
      pids.await_death(grandchild)
    end
  end)

  for handler, start in pairs {
    ["timer"] = "m2m.after(0, wait)",
    ["watcher"] = "watched()",
    ["watcher that its task has set off"] = "m2m.spawn(function() m2m.sleep(0) watched() end)",
    ["watcher that its timer has set off"] = "m2m.after(0, watched)",
    ["connection"] = 'net.connect(net.listen("tcp://127.0.0.1:0", wait).address)',
  } do
    it("does not keep the old script open for the new one's " .. handler, function()
      local agent = Agent.start(MODULES .. 'print("pid", process.start { "cat" }.pid)')
      local child = agent:await("out", "pid\t(%d+)\n")
      assert.equal(0, (agent:reload(MODULES .. [[
        local tree, begun = m2m.tree { x = 0 }, m2m.queue()
        local function wait() begun:put(true) m2m.sleep(60) end
        local function watched() tree:watch("x", wait) tree:set("x", 1) end
        ]] .. start .. " begun:take()")))
      -- The old script's cat is told to end before the reload is answered, unless something is awaited.
      assert.equal(0, tonumber(agent:evaluate [[#require("m2m.loop.resources").list "m2m.process"]]))
      pids.await_death(child)
    end)
  end

  it("lets the old script finish a connection that it accepted while the new one loaded", function()
    local gate = raw.listen()
    local agent = Agent.start(MODULES .. ([[
      server = net.listen("unix://%s/old", function(s) s:write(net.connect "%s":read_line() .. "\n") end)
      print(server.address)]]):format(support.folder(), gate.address))
    assert.equal(0, (agent:reload(MODULES .. ([[
      local client = net.connect "%s"
      m2m.sleep(0.01)
      m2m.spawn(function() print("got", client:read_line()) end)]]):format(agent:await("out", "(unix%S+)\n")))))
    gate.accept():send "answer\n"
    assert.equal("answer", agent:await("out", "got\t(%S+)"))
  end)

  it("ends the connections' handlers of a script that fails to load", function()
    local agent = Agent.start "m2m.every(60, print)"
    assert.equal(1, (agent:reload(MODULES .. [[
      local begun = m2m.queue()
      net.connect(net.listen("tcp://127.0.0.1:0", function(s)
        local _ <close> = setmetatable({}, { __close = function() print "ended" end })
        begun:put(true)
        while true do s:read_line() end
      end).address)
      begun:take() error "no"]])))
    agent:await("out", "ended")
  end)

  it("leaves descriptors and heap flat", function()
    local path = support.folder() .. "/tty"
    pty.plug(path)
    local agent = Agent.start(MODULES .. ([[
      local server = net.listen("tcp://127.0.0.1:0", function(s) for line in s:lines() do s:write(line .. "\n") end end)
      local client, line, cat = net.connect(server.address), net.connect "serial://%s", process.start { "cat" }
      local socket, queue = net.datagram "udp://127.0.0.1:0", m2m.queue()
      m2m.spawn(line.read_line, line) m2m.spawn(socket.receive, socket) m2m.spawn(queue.take, queue)
      m2m.spawn(process.run, { "sleep", 99 })
      m2m.log.info "the recent log is open from here on"
      client:write "hello\n" cat.stdin:write(client:read_line() .. "\n") print(cat.stdout:read_line())]]):format(path))
    local loads = 0
    local function reload(count)
      for _ = 1, count do
        loads = loads + 1
        support.eventually(function() return #agent.process.out == loads * #"hello\n" end)
        agent:signal "sighup"
      end
      support.eventually(function() return #agent.process.out > loads * #"hello\n" end)
    end
    local function heap() return tonumber(agent:evaluate "collectgarbage() + collectgarbage() + collectgarbage 'count'") end
    agent:await("out", "hello")
    support.idle_with(agent.process.pid)
    -- The recent log is opened for its first entry.
    local function count_open() return agent:descriptors() - agent:descriptors(agent.state .. "/recent.log") end
    local descriptors = count_open()
    reload(10)
    support.eventually(function() return count_open() == descriptors end)
    local before = heap()
    reload(tonumber(os.getenv "RELOADS") or 20)
    support.eventually(function() return count_open() == descriptors end)
    assert.near(before, heap(), 24)
    assert.is_nil(agent.process.err:match "ERROR.*")
  end)
end)

describe("m2m check", function()
  it("passes a script that opens things at its top, and opens none", function()
    local peer, folder = raw.listen(), support.folder()
    local script = support.file("script.lua", MODULES .. ([[
      assert(assert(net.connect "PEER"):write "hello")
      local line = assert(net.connect "serial://DIR/tty?rs485=on")
      assert(net.listen("unix://DIR/socket", print))
      assert(assert(net.datagram "udp://127.0.0.1:0"):send("x", "udp://127.0.0.1:0"))
      assert(assert(process.start { "touch", "DIR/started" }).stdin:write "x")
      assert(assert(process.run { "touch", "DIR/ran" }).status == 0)
      require("m2m").spawn(function() while true do process.run { "true" } end end)
      require("m2m").spawn(function() while true do process.start { "true" }:wait() end end)
      for text in line:lines() do error(text) end]]):gsub("%u%u%u+", { PEER = peer.address, DIR = folder }))
    local status, _, err = process.m2m("check", script):wait()
    assert.same({ 0, "" }, { status, err })
    assert.is_nil(peer.waiting[1] or uv.fs_scandir_next(assert(uv.fs_scandir(folder))))
  end)
end)

describe("a call that does not fit the loop", function()
  local SCRIPT = [[for _ = 1, 2 do
    assert(io.popen "echo piped":read "l" == "piped")
    assert(select(3, os.execute "exit 3") == 3)
    require("m2m").spawn(function() coroutine.yield() end):join()
    for _ in coroutine.wrap(function() coroutine.yield(1) end) do end
  end
  io.stderr:write(select(2, pcall(function() io.popen() end)), "\n")]]
  local ONCE = "2 io.popen m2m.process.run, 3 os.execute m2m.process.run, 4 coroutine.yield m2m.sleep"

  local function warnings(text)
    local found = {}
    for line, call, advice in text:gmatch "WARN  %S+%.lua:(%d+): (%S+) [^\n]-; use ([%w.]+)" do
      table.insert(found, ("%s %s %s"):format(line, call, advice))
    end
    return table.concat(found, ", ")
  end

  it("works, with one warning for each run of a script", function()
    local agent = Agent.start(SCRIPT .. " m2m.every(60, print)")
    assert.equal(ONCE, warnings(agent:await("err", ".*agent.lua:7: bad argument #1 to 'popen'")))
    agent:reload()
    assert.equal(ONCE .. ", " .. ONCE, warnings(agent:await("err", ".*reloaded")))
  end)

  it("gets its warning in plain Lua only inside a task", function()
    local status, _, err = process.lua('require "m2m" ' .. SCRIPT):wait()
    assert.same({ 0, "4 coroutine.yield m2m.sleep" }, { status, warnings(err) })
    status, _, err = process.lua('require("m2m").spawn(function() ' .. SCRIPT .. " end):join()"):wait()
    assert.same({ 0, ONCE }, { status, warnings(err) })
    assert.matches(":7: bad argument #1 to 'popen'", err)
  end)
end)
