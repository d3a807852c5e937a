-- When a request ends, and what it leaves behind.

local Agent = require "spec.support.agent"
local Owner = require "m2m.loop.owner"
local http = require "m2m.http"
local m2m = require "m2m"
local net = require "m2m.net"
local process = require "spec.support.process"
local quirks = require "spec.support.quirks"
local servers = require "spec.http.servers"
local support = require "spec.support"
local uv = require "luv"

local eventually, fails = support.eventually, support.fails

local function descriptors()
  support.idle()
  return Agent.descriptors { process = { pid = uv.os_getpid() } }
end

local function await_request(server, count)
  eventually(function() return server.requests == (count or 1) end)
end

local function await_hang_up(server)
  eventually(function() return server.open == 0 end)
end

describe("a request that gets no whole answer", function()
  it("lets timers run, times out after 30 s, and hangs up", function()
    support.freeze()
    local server, beats = servers.raw "HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhalf", 0
    local _ <close> = m2m.every(1, function() beats = beats + 1 end)
    local task = m2m.spawn(http.request, server.url)
    await_request(server)
    support.run_for(29.5)
    assert.same({ 29, 1 }, { beats, server.open })
    support.run_for(1)
    assert.matches(": timed out$", fails("timeout", task:join(0)))
    await_hang_up(server)
  end)

  it("has one timeout for all its redirects", function()
    support.freeze()
    local silent = servers.raw()
    local first = servers.raw(("HTTP/1.1 302 Found\r\nLocation: %s\r\nContent-Length: 0\r\n\r\n"):format(silent.url))
    local task = m2m.spawn(http.request, first.url, { timeout = 5 })
    require("m2m.test.clock").jump(3)
    await_request(silent)
    support.run_for(2.1)
    fails("timeout", task:join(0))
  end)

  it("hangs up when its task is cancelled, and leaves the others alone", function()
    local server = servers.raw()
    local first, second = m2m.spawn(http.request, server.url), m2m.spawn(http.request, server.url, { timeout = math.huge })
    await_request(server, 2)
    first:cancel()
    eventually(function() return server.open == 1 end)
    fails("timeout", second:join(0))
    second:cancel()
    await_hang_up(server)
  end)

  it("times out, or is cancelled, while the system's resolver hangs, and the agent still exits", function()
    local server, folder = servers.raw(servers.OK), support.folder()
    local script = support.file("slow.lua", ([[
      local m2m, http = require "m2m", require "m2m.http"
      local task = m2m.spawn(http.request, "http://one.test:%d")
      print(select(3, http.request("http://two.test:%d", { timeout = 0.1 })))
      task:cancel()
      print(http.request(%q).body)
      m2m.stop()]]):format(server.port, server.port, server.url))
    local status, out, err = process.start { process.M2M, "run", script, env = quirks { RESOLVER = folder } }:wait()
    assert.same({ 0, "timeout\nok\n", 1 }, { status, out, server.requests }, err)
    assert.equal(2, uv.fs_stat(folder .. "/asked").size)
  end)
end)

describe("an idle connection", function()
  it("keeps no script running, and no child inherits it", function()
    local server = servers.raw(servers.OK)
    assert.equal("ok\nended\n", servers.run(([[
      m2m.spawn(function() print(http.request(%q, { timeout = math.huge }).body) end)
      m2m.run()
      local own = "socket:%%[(%%d+)"
      local tcp = io.open("/proc/self/net/tcp"):read "a"
      for inode in io.popen("env -u LD_PRELOAD ls -l /proc/self/fd"):read("a"):gmatch(own) do
        assert(not tcp:find(" " .. inode .. " "), "a child has the connection")
      end
      print "ended"]]):format(server.url)))
  end)

  it("is replaced if the server has closed it", function()
    local server = servers.raw(servers.OK, true)
    for _ = 1, 3 do assert.equal("ok", assert(http.request(server.url)).body) end
  end)

  it("is one of at most 8", function()
    local server, tasks = servers.raw(servers.OK), {}
    for i = 1, 30 do tasks[i] = m2m.spawn(http.request, server.url) end
    for _, task in ipairs(tasks) do assert(task:join()) end
    eventually(function() return server.open <= 8 end)
  end)
end)

describe("an owner that closes", function()
  it("ends a handler's request, and the handler when it tries again", function()
    local server, owner, codes = servers.raw(), Owner.new(), {}
    m2m.after(0, function()
      while true do codes[#codes + 1] = select(3, owner:copy_of(http).request(server.url)) end
    end)
    await_request(server)
    owner:close()
    await_hang_up(server)
    support.run_for(1)
    assert.same({ { "closed" }, 1 }, { codes, server.requests })
  end)

  it("leaves no descriptor, after 1,000 of them with a request each", function()
    local server = servers.raw(servers.OK)
    local function run_once()
      local owner = Owner.new()
      assert(owner:copy_of(http).request(server.url))
      owner:close()
    end
    run_once()
    await_hang_up(server)
    local before = descriptors()
    for _ = 1, 1000 do run_once() end
    await_hang_up(server)
    assert.equal(before, descriptors())
  end)

  it("is what a reload does", function()
    local silent, quick = servers.raw(), servers.raw(servers.OK)
    local agent = Agent.start(([[local http = require "m2m.http"
      assert(http.request %q)
      m2m.spawn(function() print("old", http.request %q) end)]]):format(quick.url, silent.url))
    await_request(silent)
    assert.equal(0, (agent:reload "m2m.every(60, print)"))
    await_hang_up(silent)
    await_hang_up(quick)
    assert.same({ 0, "" }, { select(1, agent.process:stop()), agent.process.out })
  end)
end)

describe("nothing is sent", function()
  it("by m2m check, which loads no libcurl", function()
    local server = servers.raw(servers.OK)
    local script = support.file("check.lua", ([[
      local m2m, http = require "m2m", require "m2m.http"
      m2m.spawn(http.request, %q)
      io.stderr:write(select(2, http.request(%q, { body = "x" })), "\n")
      assert(not io.open("/proc/self/maps"):read("a"):find "libcurl")]]):format(server.url, server.url))
    local status, _, err = process.m2m("check", script):wait()
    assert.equal(0, status, err)
    assert.matches("m2m check does not wait", err)
    assert.equal(0, server.requests)
  end)

  it("for an owner with a stand-in, which gets each request of a redirect", function()
    local targets = {}
    local owner = Owner.new { send_http = function(request)
      targets[#targets + 1] = request.method .. " " .. request.url.target
      return { status = #targets == 1 and 303 or 200, headers = { location = "b" }, body = "fake" }
    end }
    assert.equal("fake", owner:copy_of(http).request("http://missing.test/a", { body = "" }).body)
    assert.same({ { "POST /a", "GET /b" }, {} }, { targets, servers.lookups })
  end)
end)

describe("an idle connection", function()
  it("is not reused once its server has said its last words on it", function()
    local accepted = m2m.queue()
    local server <close> = assert(net.listen("tcp://127.0.0.1:0", function(client)
      client:read()
      client:write(servers.OK)
      accepted:put(client)
      client:read()
    end))
    for _ = 1, 3 do
      assert.equal(200, assert(http.request(server.address:gsub("^tcp", "http"), { body = "x" })).status)
      assert(accepted:take(5):write "HTTP/1.1 408 Request Timeout\r\nConnection: close\r\n\r\n")
    end
  end)
end)

describe("a reused connection that closes with no answer", function()
  --- Answers the first request of each connection, and hangs up at the second.
  local function serve(host, stops_listening)
    local methods, server = {}, nil
    server = assert(net.listen("tcp://127.0.0.1:0", function(client)
      for count = 1, 2 do
        table.insert(methods, (client:read() or ""):match "^%u+")
        if count == 1 then client:write(servers.OK) elseif stops_listening then server:close() end
      end
    end))
    support.after_test(function() server:close() end)
    local url = ("http://%s:%s"):format(host, server.address:match "%d+$")
    assert(http.request(url))
    return url, methods
  end

  it("is replaced for a request that may be repeated", function()
    for _, method in ipairs { "GET", "PUT", "DELETE" } do
      local url, methods = serve "127.0.0.1"
      assert.equal("ok", assert(http.request(url, { method = method })).body)
      assert.same({ "GET", method, method }, methods)
    end
  end)

  it("fails any other request, which the server then gets once", function()
    for _, options in ipairs { { body = "x" }, { method = "POST" }, { method = "PATCH", body = "x" } } do
      for _, host in ipairs { "127.0.0.1", "device.test" } do
        local url, methods = serve(host)
        assert.matches(": the connection closed with no answer$", fails("closed", http.request(url, options)))
        assert.same({ "GET", options.method or "POST" }, methods)
      end
    end
  end)

  it("does not pass for a refusal, which would say that nothing was sent", function()
    fails("closed", http.request(serve("127.0.0.1", true), { body = "x" }))
  end)
end)
