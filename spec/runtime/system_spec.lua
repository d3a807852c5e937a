-- What libuv and the system do when things go wrong.

local collector = require "spec.support.collector"
local failure = require "m2m.net.failure"
local marathon = require "m2m.marathon"
local posix = require "m2m.sys.posix"
local process = require "spec.support.process"
local quirks = require "spec.support.quirks"
local raw = require "spec.support.raw"
local resources = require "m2m.loop.resources"
local support = require "spec.support"
local udp = require "m2m.net.transports.udp"
local uv = require "luv"

describe("a resolver that blocks", function()
  it("holds up no timer or request, is asked once, and serves an attempt that comes after others timed out", function()
    local server, folder = collector(), support.folder()
    local agent = process.lua(([[
      local m2m, ticks = require "m2m", 0
      local tree = m2m.tree { ticks = { get = function() return ticks end } }
      m2m.every(0.01, function() ticks = ticks + 1 end)
      local options = { server = %q, id = "d", durability = "memory", timeout = 0.05, max_backoff = 0.01 }
      require("m2m.m3da").uplink(tree, options):push("p", { n = 1 })
      print(require("m2m.marathon").serve(tree, { listen = "udp://127.0.0.1:0", exchange = { [100] = "ticks" } }).address)
      io.stdout:flush()
      m2m.run()]]):format(server.address:gsub("127.0.0.1", "slow.invalid")), quirks { RESOLVER = folder })
    local client = assert(marathon.connect(agent:await("out", "(%S+)\n")))
    support.eventually(function() return assert(client:read { 100 })[100] > 30 and uv.fs_stat(folder .. "/asked") end)
    assert.same({ 1, {} }, { uv.fs_stat(folder .. "/asked").size, server.numbers })
    assert(io.open(folder .. "/go", "w")):close()
    assert.equal(1, support.eventually(function() return server.numbers[1] end))
  end)

  it("does not keep an agent from stopping, nor a command from timing out", function()
    local folder, where = support.folder(), raw.listen().address:gsub("127.0.0.1", "slow.invalid")
    local env = quirks { RESOLVER = folder }
    local script = support.file("agent.lua", 'require("m2m.m3da").uplink(require("m2m").tree(), { server = ..., id = "d" })')
    local agent = process.start { process.M2M, "run", script, "--", where, env = env }
    support.eventually(function() return uv.fs_stat(folder .. "/asked") end)
    assert.same({ 0, "", "" }, { agent:stop() })
    local sending = process.start { process.M2M, "m3da", "send", where, "--id", "d", "p", "n=1", "--timeout", "0.1", env = env }
    assert.equal(1, sending:wait())
  end)
end)

describe("a socket", function()
  it("for UDP is still read after the system has reported an error on it", function()
    local peer, got = raw.udp(), nil
    local socket <close> =
      assert(udp.bind({ scheme = "udp", host = "127.0.0.1", port = 0 }, "serve", function(bytes) got = bytes end))
    local port = peer.handle:getsockname().port
    resources.close_handle(peer.handle)
    -- Only a connected socket hears that a port is closed. Another process does that to ours.
    local twin = process.start {
      "lua5.4", "-e", ("u = require('luv').new_udp() u:open(0) u:connect('127.0.0.1', %d)"):format(port),
      "-e", "assert(u:try_send('x', nil, nil)) os.exit()", input = socket.descriptor:fileno(),
    }
    assert.equal(0, twin:wait(), twin.err)
    support.idle()
    peer = raw.udp(nil, port)
    peer:send("hello", socket.address)
    assert.equal("hello", support.eventually(function() return got end))
  end)

  it("for UDP sends the rest of a batch after a datagram that cannot leave", function()
    local got, where = {}, { scheme = "udp", host = "127.0.0.1", port = 0 }
    local socket <close> = assert(udp.bind(where, "serve", function(bytes) table.insert(got, bytes) end))
    local itself, too_long = posix.udp_name(socket.descriptor), ("x"):rep(65536)
    for _, bytes in ipairs { "before", too_long, "after" } do socket:send(bytes, itself) end
    support.eventually(function() return got[2] end)
    assert.same({ "before", "after" }, got)
    assert.equal("message too long", socket:send_now(too_long, itself))
  end)

  for listen, hosts in pairs {
    ["[::]"] = { "[::1]", "127.0.0.2" }, ["[::1]"] = { "[::1%lo]" }, ["127.0.0.1"] = { "[::ffff:127.0.0.1]" },
  } do
    it(("for UDP on %s is heard to answer as %s"):format(listen, table.concat(hosts, " and ")), function()
      local options = { listen = ("udp://%s:0"):format(listen), exchange = { [100] = { value = 7 } } }
      local server <close> = assert(marathon.serve(require("m2m").tree(), options))
      for _, host in ipairs(hosts) do
        local client <close> = assert(marathon.connect(host .. server.address:match ":%d+$", { timeout = 2, retries = 0 }))
        assert.same({ [100] = 7 }, (assert(client:read { 100 })))
      end
    end)
  end

  it("for UDP takes a zone by its name or number, and only if there is such an interface", function()
    for _, zone in ipairs { "lo", "1" } do
      assert.same({ "fe80::1%lo", 9 }, { posix.peer_name(posix.peer("fe80::1%" .. zone, 9)) })
    end
    for _, zone in ipairs { "absent0", "1st", "", "-1", "4294967297" } do
      assert.is_nil(posix.peer("fe80::1%" .. zone, 9), zone)
    end
  end)

  it("in a folder fails with the system's reason, however long the path", function()
    local folder, long = support.folder(), ("x"):rep(120)
    local function reason(_, errno) return (failure.explain(errno)) end
    assert.equal("no such file or directory", reason(posix.unix_connect(folder .. "/" .. long, "socket")))
    assert.equal("name too long", reason(posix.unix_bind(folder, long)))
    assert.equal("name too long", reason(posix.unix_send(folder .. "/" .. long, "hello")))
    local bound = assert(posix.unix_bind(folder, "socket"))
    assert.equal("address already in use", reason(posix.unix_bind(folder, "socket")))
    bound:close()
  end)

  it("for TCP does not pass for a local one once its peer has reset it", function()
    local stream
    local listener = assert(require("m2m.net.transports.tcp").listen({ scheme = "tcp", host = "127.0.0.1", port = 0 },
      function(accepted) stream = accepted end))
    local client = raw.connect(listener.address)
    support.eventually(function() return stream end):write "unread"
    client.handle:read_stop()
    support.idle()
    client:close()
    assert.equal("tcp://", support.eventually(function() return not stream:peer():find "%d" and stream:peer() end))
    stream:abort()
    listener:close()
  end)

  it("has an error that libuv has no name for put into words", function()
    local unknown = "Unknown system error -129"
    assert.same({ unknown, "network" }, { failure.explain(unknown .. ": " .. unknown) })
  end)
end)

describe("an exec that fails", function()
  it("gives the reason", function()
    local child = process.lua(('print(require("m2m.sys.guard").exec(%q, "name"))'):format(support.folder() .. "/absent"))
    assert.same({ 0, "No such file or directory\n", "" }, { child:wait() })
  end)
end)
