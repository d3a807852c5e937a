local Agent = require "spec.support.agent"
local collector = require "spec.support.collector"
local m2m = require "m2m"
local marathon = require "m2m.marathon"
local mmp = require "m2m.mmp"
local raw = require "spec.support.raw"
local remote = require "m2m.cli.remote"
local support = require "spec.support"

local function serving(version, rest, listen)
  return ([[
    tree = m2m.tree { version = %d, level = { value = 0, writable = true },
      slow = { get = function() print "asked" m2m.sleep(0.3) return %d end } }
    local server = assert(marathon.serve(tree, { listen = %q, exchange = { [100]="version", [101]="level", [102]="slow" } }))
    print("at " .. server.address)
    %s]]):format(version, version, listen or "udp://127.0.0.1:0", rest or "")
end

--- It never sends again, so a lost request shows.
local function client_of(agent)
  return assert(marathon.connect(agent:await("out", "at (%S+)\n"), { retries = 0, timeout = 8, crc = false }))
end

local function read(client, index)
  return assert(client:read { index })[index]
end

describe("a reload", function()
  it("by command or by SIGHUP hands over the socket, and loses no request", function()
    local agent = Agent.start(serving(1))
    local client, seen = client_of(agent), {}
    local reader <close> = m2m.spawn(function()
      while true do seen[read(client, 100)] = true end
    end)
    for version = 2, 20 do
      if version % 2 == 0 then
        assert.same({ 0, "" }, { agent:reload(serving(version)) })
      else
        agent:write(serving(version))
        agent:signal "sighup"
      end
      support.eventually(function() return seen[version] end)
    end
    support.fails("timeout", reader:join(0))
  end)

  it("lets a request that the old script has begun finish", function()
    local agent = Agent.start(serving(1))
    local client = client_of(agent)
    local slow = m2m.spawn(read, client, 102)
    agent:await("out", "asked")
    agent:write(serving(2))
    agent:signal "sighup"
    assert.same({ 1, 2 }, { slow:join(), read(client, 102) })
  end)

  it("does not run a repeated write again", function()
    local script = serving(1, 'tree:watch("level", function() print "written" end)')
    local agent, peer = Agent.start(script), raw.udp()
    local address = agent:await("out", "at (%S+)\n")
    local answer = peer:ask("{1.1:R:7:2:101:5}", address)
    assert.equal(0, agent:reload())
    assert.equal(answer, peer:ask("{1.1:R:7:2:101:5}", address))
    assert.equal(1, select(2, select(2, agent.process:stop()):gsub("written", "")))
  end)

  for failure, rest in pairs {
    ["does not compile"] = { "local = 1", "agent.lua:5: <name> expected" },
    ["fails after it has taken the socket"] = { "tree = nil error 'boom'", "agent.lua:5: boom\nstack traceback" },
    ["fails after a wait"] = { "m2m.every(0.01, print) m2m.sleep(0.05) assert(nil, 'boom')", "agent.lua:5: boom" },
    ["stops the loop and fails"] = { "m2m.stop() error 'boom'", "agent.lua:5: boom" },
    ["exits"] = { "os.exit(1)", "agent.lua:5: a script that is being tried cannot exit" },
    ["fills the heap"] = { "local t = {} while true do t[#t + 1] = ('x'):rep(1e6) .. #t end", "not enough memory" },
  } do
    it("of a script that " .. failure .. " leaves the old one as it was", function()
      local agent = Agent.start(serving(1, "m2m.every(0.01, function() tree:set('version', tree:get 'level') end)"))
      local client = client_of(agent)
      assert(client:write { [101] = 7 })
      local status, err = agent:reload(serving(2, rest[1]))
      assert.equal(1, status)
      assert.matches(rest[2], err, 1, true)
      assert.equal(7, read(client, 101))
      assert(client:write { [101] = 8 })
      support.eventually(function() return read(client, 100) == 8 end)
      assert.matches(rest[2]:match "[^\n]*", agent:evaluate "tree:get '@sys.errors.last'", 1, true)
      assert.equal(0, agent:reload(serving(3)))
      assert.equal(3, read(client, 100))
    end)
  end

  it("of a script that fails in its first timer shows the traceback, and takes a replacement", function()
    local agent = Agent.start(serving(1))
    local client = client_of(agent)
    assert.equal(0, agent:reload(serving(2, "m2m.after(0, function() error 'boom' end)")))
    agent:await("err", "a timer failed: %S*agent.lua:5: boom\n *stack traceback")
    assert.equal(2, read(client, 100))
    assert.equal(0, agent:reload(serving(3)))
    assert.equal(3, read(client, 100))
  end)

  it("that fails leaves a main chunk that is a loop running, inside its own coroutine too", function()
    local agent = Agent.start [[
      for n in coroutine.wrap(function()
        for n = 1, 1e9 do
          assert(coroutine.resume(coroutine.create(m2m.sleep), 0.02))
          coroutine.yield(n)
        end
      end) do print(n) end]]
    agent:await("out", "2")
    assert.equal(1, agent:reload "m2m.sleep(0.1) error 'boom'")
    local lines = #agent.process.out
    support.eventually(function() return #agent.process.out > lines + 10 end)
    assert.equal(0, agent:reload "print 'new'")
    assert.equal(0, agent.process:wait())
  end)

  it("ends the handlers of the script that goes, whenever they began", function()
    local function looping(name, rest)
      return ([[
        local tree = m2m.tree { x = 0 }
        tree:watch("x", function()
          local _ <close> = setmetatable({}, { __close = function() print "%s ended" end })
          while true do m2m.sleep(0.01) end
        end)
        m2m.spawn(function() m2m.sleep(0) tree:set("x", 1) end) print "up" %s]]):format(name, rest or "")
    end
    local agent = Agent.start(looping "old")
    agent:await("out", "up")
    assert.equal(1, agent:reload(looping("failed", "m2m.sleep(0.05) error 'boom'")))
    agent:await("out", "failed ended")
    assert.not_matches("old ended", agent.process.out)
  end)

  it("keeps a write to a leaf that persists, whichever script took it", function()
    local function script(before, after)
      return ([[
        tree = m2m.tree { level = { value = 0, writable = true, persist = true } } %s
        print("at " .. marathon.serve(tree, { listen = "udp://127.0.0.1:0", exchange = { [101] = "level" } }).address) %s]])
        :format(before or "", after or "")
    end
    local WAIT = 'print "waits" m2m.sleep(0.5) '
    local agent = Agent.start(script())
    local client = client_of(agent)
    for value, source in ipairs { script(WAIT), script(nil, WAIT .. "error 'boom'") } do
      local reloading = m2m.spawn(agent.reload, agent, source)
      agent:await("out", ("waits.*"):rep(value))
      assert(client:write { [101] = value })
      reloading:join()
      assert.equal(value, read(client, 101))
    end
  end)

  it("that failed does not keep the agent from starting again, and an empty file is refused", function()
    local agent = Agent.start "print 'good' m2m.every(9, print)"
    agent:await("out", "good")
    assert(io.open(agent.script, "w")):close()
    assert.matches("is empty", select(2, agent:reload()))
    assert.equal(1, agent:reload "error 'boom'")
    agent.process:stop "sigkill"
    agent:run():await("out", "good")
    assert.matches("did not load at the last reload", select(3, agent.process:stop()))
    agent:write "error 'other'"
    assert.equal(1, agent:run().process:wait())
  end)

  it("that comes during another goes back to that one's script, at a restart too", function()
    local agent = Agent.start "print 'first' m2m.every(9, print)"
    agent:await("out", "first")
    local gate = support.folder() .. "/gate"
    agent:write(("print 'second' while not io.open %q do m2m.sleep(0.01) end m2m.every(9, print)"):format(gate))
    agent:signal "sighup"
    agent:await("out", "second")
    agent:write "error 'boom'"
    agent:signal "sighup"
    agent:evaluate "1"
    assert(io.open(gate, "w")):close()
    agent:await("err", "failed to load")
    agent.process:stop "sigkill"
    assert.equal("second", agent:run():await("out", "%a+"))
  end)

  it("that fails sends nothing that the old policies hold", function()
    local server = collector()
    local OPEN = "uplink = m3da.uplink(m2m.tree(), { server = %q, id = 'dev', policies = { %s = { manual = true } } }) "
    local PUSH = "uplink:push('p', {}, { policy = 'later' }) print 'up'"
    local agent = Agent.start(OPEN:format(server.address, "later") .. PUSH)
    agent:await("out", "up")
    assert.equal(1, agent:reload(OPEN:format(server.address, "ltaer") .. PUSH))
    assert.equal("1", agent:evaluate "uplink:stats().held")
  end)

  it("gives the new script its own bundled modules", function()
    local function script(version)
      return ("package.preload.lib = package.preload.lib or function() return %d end print((require 'lib')) m2m.every(9, print)")
        :format(version)
    end
    local agent = Agent.start(script(1))
    agent:await("out", "1")
    assert.equal(0, agent:reload(script(2)))
    assert.equal("1\n2\n", select(2, agent.process:stop()))
  end)

  it("can move a port to another address, and gives it back on a failure", function()
    local agent = Agent.start(serving(1, nil, "udp://0.0.0.0:0"))
    local port = agent:await("out", "at %S+:(%d+)\n")
    local client = assert(marathon.connect("127.0.0.1:" .. port))
    agent.process:stop()
    agent:write(serving(1, nil, "udp://0.0.0.0:" .. port))
    agent:run():await("out", "at")
    assert.equal(1, agent:reload(serving(2, "error 'boom'", "udp://127.0.0.1:" .. port)))
    assert.equal(1, read(client, 100))
    assert.equal(0, agent:reload(serving(3, nil, "udp://127.0.0.1:" .. port)))
    assert.equal(3, read(client, 100))
  end)

  it("keeps a serial line open", function()
    local folder = support.folder()
    require("spec.support.pty").join(folder .. "/a", "pty,link=" .. folder .. "/b")
    support.eventually(function() return require("luv").fs_stat(folder .. "/b") end)
    local ours, theirs = "serial://" .. folder .. "/a", "serial://" .. folder .. "/b"
    local agent = Agent.start(serving(1, nil, theirs))
    agent:await("out", "at")
    local client = assert(marathon.connect(ours, { retries = 0, crc = false }))
    local slow = m2m.spawn(read, client, 102)
    agent:await("out", "asked")
    agent:write(serving(2, nil, theirs))
    agent:signal "sighup"
    assert.same({ 1, 2 }, { slow:join(), read(client, 100) })
    assert.equal(0, agent:reload(serving(3, nil, theirs .. "?baud=19200")))
    assert.equal(3, read(client, 100))
  end)

  it("replaces a main chunk that never ends, and goes back if one fails late", function()
    local function looping(version, rest)
      return serving(version, ([[
        local _ <close> = setmetatable({}, { __close = function() print "closed %d" end })
        package.path = arg[0]:gsub("agent.lua", "?.lua")
        require "forever"(function() %s end)]]):format(version, rest or ""))
    end
    local agent = Agent.start ""
    agent.process:wait()
    assert(io.open(agent.script:gsub("agent.lua", "forever.lua"), "w")
      :write 'require("m2m").sleep(0) return function(fn) while true do require("m2m").sleep(0.01) fn() end end'):close()
    agent:write(looping(1))
    local client = client_of(agent:run())
    assert.equal(0, agent:reload(looping(2, "assert(tree:get 'level' == 0, 'boom')")))
    agent:await("out", "closed 1")
    assert(client:write { [101] = 1 })
    agent:await("err", "going back: %S+ boom")
    support.eventually(function() return read(client, 100) == 1 end)
    assert.equal(0, agent.process:stop())
  end)

  it("gives the new script its own globals, and its neighbours anew", function()
    local agent = Agent.start "m2m.sleep(0) print('was', left) left = 1 m2m.every(9, print) print((pcall(require, 'helper')))"
    agent:await("out", "false")
    for version = 1, 2 do
      assert(io.open(agent.script:gsub("agent.lua", "helper.lua"), "w"):write("print('helper', left + ", version, ")")):close()
      assert.equal(0, agent:reload())
    end
    assert.equal("was\tnil\nfalse\nwas\tnil\nhelper\t2\ntrue\nwas\tnil\nhelper\t3\ntrue\n", select(2, agent.process:stop()))
  end)

  it("hands over the outbox, even one in memory, and lets a running command answer", function()
    local where = raw.vacant_address()
    local function script(n, rest)
      return ([[
        local tree = m2m.tree { slow = { command = function() print "begun" m2m.sleep(0.3) return "from %d" end } }
        local uplink = assert(m3da.uplink(tree, { server = %q, id = "dev", durability = "memory", max_backoff = 0.05 }))
        assert(uplink:push("p", { n = %d })) print "up" %s]]):format(n, where, n, rest or "")
    end
    local agent = Agent.start(script(1))
    agent:await("out", "up")
    assert.equal(0, agent:reload(script(2)))
    assert.equal(1, agent:reload(script(3, "error 'boom'")))
    local server = collector(where)
    local command = server:send("dev", "slow")
    agent:await("out", "begun")
    agent:write(script(4))
    agent:signal "sighup"
    assert.equal("from 2", command:wait(10))
    assert.equal("from 4", server:send("dev", "slow"):wait(10))
    assert.same({ 1, 2, 3, 4 }, server.numbers)
  end)

  it("keeps a broker's clients, and the script's own place on the bus", function()
    local bus = "unix://" .. support.folder() .. "/bus"
    local function script(version)
      return ([[
        assert(mmp.broker { listen = %q })
        local client = assert(mmp.connect(%q, { name = "dev" }))
        m2m.sleep(0.02)
        mmp.expose(m2m.tree { version = %d }, client) print "up"]]):format(bus, bus, version)
    end
    local agent, tree, seen = Agent.start(script(1)), m2m.tree(), {}
    agent:await("out", "up")
    mmp.mount(tree, "dev", assert(mmp.connect(bus, { name = "test" })), "dev")
    local reader <close> = m2m.spawn(function()
      while true do seen[assert(tree:get "dev.version")] = true end
    end)
    for version = 2, 5 do
      assert.equal(0, agent:reload(script(version)))
      support.eventually(function() return seen[version] end)
    end
    support.fails("timeout", reader:join(0))
  end)

  it("keeps what an M3DA server knows of its devices", function()
    local agent = Agent.start [[
      server = assert(m3da.listen "tcp://127.0.0.1:0")
      server:send("dev", "count")
      print("at " .. server.address)]]
    local address, count = agent:await("out", "at (%S+)\n"), 0
    assert.equal(0, agent:reload())
    local tree = m2m.tree { count = { command = function() count = count + 1 end } }
    assert(require("m2m.m3da").uplink(tree, { server = address, id = "dev" }))
    support.eventually(function() return count == 2 end)
  end)

  it("1,000 times leaves descriptors and heap flat, and each handler fires once", function()
    local agent = Agent.start(([[
      fired = { timer = 0, task = 0, watcher = 0 }
      local function fire(name) local counts = package.loaded._G.fired counts[name] = counts[name] + 1 end
      tree = m2m.tree { level = { value = 0, writable = true }, kept = { value = 0, persist = true } }
      tree:watch("level", function() fire "watcher" end)
      tree:watch("kept", function() fire "watcher" end, { below = 1, hold = 0.3 })
      m2m.after(0.2, function() fire "timer" end)
      m2m.every(0.4, function() fire "timer" m2m.sleep(1) end)
      m2m.cron("@daily", print)
      m2m.spawn(function() m2m.sleep(0.2) fire "task" end)
      assert(m3da.uplink(tree, { server = %q, id = "dev" })):report("kept", { period = 100 })
      print("at " .. assert(marathon.serve(tree, { listen = "udp://127.0.0.1:0", exchange = { [101] = "level" } })).address)
    ]]):format(collector().address))
    local client, connection = client_of(agent), assert(remote.connect(agent.state))
    local function reload(times)
      for _ = 1, times do assert(connection:ask("reload", nil, 20)) end
      m2m.sleep(0.5)
      return agent:descriptors(), tonumber(agent:evaluate "collectgarbage() collectgarbage() return collectgarbage 'count' // 1")
    end
    local descriptors, heap = reload(50)
    local descriptors_after, heap_after = reload(1000)
    assert.equal(descriptors, descriptors_after)
    assert.is_true(heap_after < heap + 64, heap .. " KiB, then " .. heap_after)
    assert(client:write { [101] = 1 })
    assert.equal("2\t1\t2", agent:evaluate "fired.timer, fired.task, fired.watcher")
    connection:close()
  end)
end)
