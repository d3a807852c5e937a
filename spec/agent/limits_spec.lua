local Agent = require "spec.support.agent"
local collector = require "spec.support.collector"
local m2m = require "m2m"
local marathon = require "m2m.marathon"
local process = require "spec.support.process"
local raw = require "spec.support.raw"
local uv = require "luv"

--- Starts an agent whose index 101 runs the code. Gives a client too.
local function with_handler(code, ...)
  local socket = raw.udp()
  require("m2m.loop.resources").close_handle(socket.handle)
  local agent = Agent.start(([[
    local function spin() while true do end end
    tree = m2m.tree { fine = { get = function() return 1 end }, x = 0, bad = { get = function()
      %s
    end } }
    assert(marathon.serve(tree, { listen = %q, exchange = { [100] = "fine", [101] = "bad" } }))
    print "up"]]):format(code, socket.address), ...)
  agent:await("out", "up")
  return agent, assert(marathon.connect(socket.address, { crc = false, timeout = 4, retries = 0 }))
end

local function answers(client)
  assert.same({ [100] = 1 }, (client:read { 100 }))
end

describe("a handler that never waits", function()
  for name, code in pairs {
    ["in a loop"] = "spin()",
    ["inside pcall"] = "while true do pcall(spin) end",
    ["inside xpcall and a sort"] = "while true do xpcall(table.sort, tostring, { 1, 2 }, spin) end",
    ["inside a coroutine of its own"] = "while true do coroutine.resume(coroutine.create(spin)) end",
    ["inside wrapped coroutines"] = "coroutine.wrap(function() while true do pcall(coroutine.wrap(spin)) end end)()",
    ["between a coroutine's yields"] = "for _ in coroutine.wrap(function() while true do coroutine.yield(1) end end) do end",
    ["calling m2m"] = "tree:watch('x', spin) for n = 1, math.huge do tree:set('x', n) end",
    ["blocked in the system"] = "while true do os.execute 'sleep 0.05' end",
  } do
    it(name .. " is stopped with a traceback, and the agent serves again", function()
      local agent, client = with_handler(code, "--time-limit", "0.2")
      assert.same({ {}, { [101] = 2 } }, { client:read { 101 } })
      agent:await("err", "handler of bad failed: [^\n]*agent.lua:%d: stopped after 0.2 s without waiting\n *stack traceback")
      answers(client)
    end)
  end

  it("closes its variables, and spoils no other element of the request", function()
    local agent, client = with_handler(
      "local _ <close> = setmetatable({}, { __close = function() print 'closed' end }) spin()", "--time-limit", "0.5")
    assert.same({ { [100] = 1 }, { [101] = 2 } }, { client:read { 101, 100 } })
    agent:await("out", "closed")
  end)

  it("is told apart from a main chunk, from one that waits, and from many short ones", function()
    local agent = Agent.start([[
      local function work(seconds) local stop = m2m.now() + seconds while m2m.now() < stop do end end
      work(0.6)
      m2m.spawn(function() for _ = 1, 30 do work(0.02) m2m.sleep(0) end print "waited" end)
      for _ = 1, 30 do m2m.after(0, function() work(0.02) end) end]], "--time-limit", "0.4")
    assert.same({ 0, "waited\n", "" }, { agent.process:wait() })
  end)

  it("is told apart from many short ones whose requests come in one batch", function()
    local agent, client = with_handler(
      "local stop = m2m.now() + 0.02 while m2m.now() < stop do end return 1", "--time-limit", "0.4")
    local socket, answered = raw.udp(), 0
    uv.kill(agent.process.pid, "sigstop")
    for tns = 1, 30 do
      socket:send(marathon.encode { version = "1.1", kind = "R", tns = tns, command = 1, fields = { "101" } }, client.address)
    end
    uv.kill(agent.process.pid, "sigcont")
    for _ = 1, 30 do answered = answered + (marathon.decode((socket:receive())).fields[1] == "0" and 1 or 0) end
    assert.same({ 30, "" }, { answered, agent.process.err })
  end)

  it("stuck in string.find is ended by the supervisor's watchdog, and the agent serves again", function()
    local agent, client = with_handler("string.find(('a'):rep(5000), ('.-'):rep(20) .. 'b')",
      "--supervise", "--watchdog", "1", "--time-limit", "0.1")
    m2m.spawn(client.read, client, { 101 })
    agent:await("out", "up\nup")
    assert.matches("no sign of life", agent.process.err)
    answers(client)
    assert.equal(0, agent.process:stop())
  end)
end)

describe("a handler that eats memory", function()
  for name, code in pairs {
    ["in strings"] = "local t = {} while true do t[#t + 1] = ('x'):rep(1000) .. #t end",
    ["in one table"] = "local t = {} while true do t[#t + 1] = 1 end",
    ["at once"] = "return ('x'):rep(1 << 30)",
  } do
    it(name .. " is stopped, and the agent serves again", function()
      local agent, client = with_handler(code, "--memory", "8M")
      assert.same({ {}, { [101] = 2 } }, { client:read { 101 } })
      agent:await("err", "not enough memory")
      answers(client)
      assert.equal("up\n", select(2, agent.process:stop()))
    end)
  end

  it("and keeps it makes the agent start afresh", function()
    local agent, client = with_handler("while true do hoard = { hoard } end", "--memory", "8M")
    m2m.spawn(client.read, client, { 101 })
    agent:await("out", "up\nup")
    assert.matches("restarting: the script has filled its 8388608 bytes", agent.process.err)
    answers(client)
  end)

  it("and keeps it makes the agent start afresh though another timer is due", function()
    local agent = Agent.start([[
      print "up"
      m2m.after(0, function() while true do hoard = { hoard } end end)
      m2m.after(0, function() end)]], "--memory", "8M")
    agent:await("err", "restarting: the script has filled")
  end)

  it("is told apart from one that makes garbage beside a large heap", function()
    local agent = Agent.start([[
      local kept, peak = ("x"):rep(3 << 20), 0
      for n = 1, 2000 do _G[n] = ("y"):rep(1000) .. n end
      for n = 1, 3000 do
        local _ = table.concat { ("z"):rep(50000), n }
        peak = math.max(peak, collectgarbage "count")
      end
      print(#kept > 0 and peak <= 8192)]], "--memory", "8M")
    assert.same({ 0, "true\n", "" }, { agent.process:wait() })
  end)

  it("has 64 MiB by default, and a limit that makes no sense is wrong usage", function()
    assert.equal("67108864\n", select(2, Agent.start "print(m2m.tree():get '@sys.memory.limit')".process:wait()))
    for _, size in ipairs { "64", "1.5G", "lots", "99999999999G" } do
      assert.equal(2, process.m2m("run", "x.lua", "--memory", size):wait())
    end
  end)
end)

describe("SIGTERM", function()
  it("lets a running handler answer, and sends what an outbox in memory holds", function()
    local server = collector()
    local agent, client = with_handler(([[
      m3da.uplink(tree, { server = %q, id = "dev", durability = "memory" }):push("p", { n = 1 }, { policy = "manual" })
      m2m.spawn(function()
        local _ <close> = setmetatable({}, { __close = function() print "closed" end })
        m2m.sleep(100)
      end)
      print "begun" m2m.sleep(0.3) return 5]]):format(server.address))
    local reading = m2m.spawn(client.read, client, { 101 })
    agent:await("out", "begun")
    assert.same({ 0, "up\nbegun\nclosed\n", "" }, { agent.process:stop() })
    assert.same({ { [101] = 5 }, { 1 } }, { (reading:join()), server.numbers })
  end)

  it("does not wait for ever for a handler, nor for a main chunk that cannot be left", function()
    local agents = {
      Agent.start "m2m.after(0, function() print 'up' m2m.sleep(100) end)",
      Agent.start "table.sort({ 1, 2 }, function() print 'up' m2m.sleep(100) end)",
      Agent.start "print 'up' while true do end",
    }
    for _, agent in ipairs(agents) do
      agent:await("out", "up")
      agent:signal "sigterm"
    end
    assert.same({ 0, 0, 128 + uv.constants.SIGALRM },
      { (agents[1].process:wait()), (agents[2].process:wait()), (agents[3].process:wait()) })
  end)
end)
