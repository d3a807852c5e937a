local Future = require "m2m.loop.future"
local Server = require "m2m.fleet.http"
local http = require "spec.support.http"
local m2m = require "m2m"
local process = require "spec.support.process"
local read = require("spec.support.updates").read
local support = require "spec.support"
local uv = require "luv"

local function open(handler, tls)
  return assert(Server.open({ scheme = "tcp", host = "127.0.0.1", port = 0 }, tls, handler))
end

local function echo(exchange)
  local body = exchange:read(100)
  exchange:respond(body and 200 or 413, {}, ("%s %s %s"):format(exchange.method, exchange.target, body))
end

local function await_count(server, count)
  support.eventually(function() return server.count == count end)
end

--- Asserts that the library is not run while nothing happens.
local function assert_idle(server)
  local runs = 0
  support.idle()
  local daemon = server.daemon
  server.daemon = setmetatable({}, { __index = function(_, name)
    runs = runs + 1
    return function(_, ...) return daemon[name](daemon, ...) end
  end })
  support.run_for(0.1)
  server.daemon = daemon
  assert.equal(0, runs)
end

describe("the HTTP server", function()
  it("answers requests in order on one connection, however they are cut", function()
    local client = http.connect(open(echo).address)
    client:send("GET", "/a%2Fb?c=%00+d")
    client:send("POST", "/", "one")
    client:send("POST", "/", "")
    client:send("PUT", "/", "1\r\nt\r\n2\r\nwo\r\n0\r\n\r\n", { ["Content-Length"] = false, ["Transfer-Encoding"] = "chunked" })
    client:send("PUT", "/", "0\r\n\r\n", { ["Content-Length"] = false, ["Transfer-Encoding"] = "chunked" })
    for _, expected in ipairs { "GET /a%2Fb?c=%00+d ", "POST / one", "POST / ", "PUT / two", "PUT / " } do
      assert.equal(expected, select(2, client:response()))
    end
    for byte in ("POST / HTTP/1.0\r\nContent-Length: 2\r\n\r\nhi"):gmatch "." do
      client.stream:send(byte)
      m2m.sleep(0.001)
    end
    assert.equal("POST / hi", select(2, client:response()))
  end)

  it("tells apart connections that come in one turn of the loop", function()
    local server = open(echo)
    local command = { "curl", "-s", "--noproxy", "*", "--parallel", "--parallel-immediate", server.address .. "/[1-8]" }
    command.env = { LD_PRELOAD = false }
    local curl = process.start(command)
    uv.sleep(150)
    local _, out = curl:wait()
    for n = 1, 8 do assert.matches(("GET /%d "):format(n), out) end
    await_count(server, 0)
  end)

  it("serves others while a handler waits, for as long as it takes", function()
    local go, waiting = Future.new(), false
    local server = open(function(exchange)
      waiting = true
      exchange:respond(200, {}, exchange.target == "/slow" and go:wait() or "fast")
    end)
    local slow = http.connect(server.address)
    slow:send("GET", "/slow")
    support.eventually(function() return waiting end)
    assert.equal("fast", select(2, http.call(server.address, "GET", "/")))
    support.advance(3600)
    assert_idle(server)
    go:resolve "at last"
    assert.equal("at last", select(2, slow:response()))
  end)

  it("outlives a handler's error, and never passes a cut body off as whole", function()
    local server = open(function(exchange)
      if exchange.target == "/" then return echo(exchange) end
      if exchange.target == "/header" then exchange:respond(200, { Bad = "a\r\nb: c" }, "") end
      exchange:respond(200, {})
      exchange:write "half"
      error "broken"
    end)
    assert.error_matches(function() http.call(server.address, "GET", "/stream") end, "closed")
    assert.matches("broken", support.take_log())
    assert.error_matches(function() http.call(server.address, "GET", "/header") end, "closed")
    assert.matches("a bad header", support.take_log())
    assert.equal(200, (http.call(server.address, "GET", "/")))
  end)

  it("refuses a body that is too large, in a way that the client sees", function()
    local client = http.connect(open(echo).address)
    assert.equal(200, (client:call("POST", "/", ("x"):rep(100))))
    assert.equal(413, (client:call("POST", "/", ("x"):rep(101))))
    assert.equal(413, (client:call("POST", "/", ("x"):rep(1 << 20))))
    local chunked = { ["Content-Length"] = false, ["Transfer-Encoding"] = "chunked" }
    assert.equal(413, (client:call("POST", "/", ("40\r\n" .. ("x"):rep(64) .. "\r\n"):rep(2) .. "0\r\n\r\n", chunked)))
    assert.equal(413, (client:call("POST", "/", nil, { ["Content-Length"] = 1 << 40 })))
    client.stream:await_end()
  end)

  it("says whether to continue before the body is sent", function()
    local address = open(echo).address
    assert.equal(413, (http.call(address, "POST", "/", nil, { ["Content-Length"] = 101, Expect = "100-continue" })))
    local client = http.connect(address)
    client:send("POST", "/", nil, { ["Content-Length"] = 2, Expect = "100-continue" })
    assert.equal(100, (client:head()))
    client.stream:send "hi"
    assert.equal("POST / hi", select(2, client:response()))
  end)

  it("refuses headers that are too large, and what is not HTTP", function()
    local server = open(echo)
    assert.equal(200, (http.call(server.address, "GET", "/", nil, { Cookie = ("x"):rep(30000) })))
    for _, request in ipairs {
      "GET / HTTP/1.1\r\nCookie: " .. ("x"):rep(70000) .. "\r\n\r\n", "GET /" .. ("x"):rep(70000) .. " HTTP/1.1\r\n\r\n",
      "GET /?" .. ("a&"):rep(10000) .. " HTTP/1.1\r\n\r\n", "\x16\x03\x01\0\r\n\r\n", "GET / HTTP/9\r\n\r\n",
      "POST / HTTP/1.1\r\nContent-Length: -1\r\n\r\n", "POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n",
    } do
      local stream = http.connect(server.address).stream
      stream:send(request)
      stream:await_end()
      assert.is_nil(stream.buffer:find "^HTTP/1.1 2")
    end
    await_count(server, 0)
  end)

  it("drops a client that is slow with its headers or its body, however it trickles", function()
    support.freeze()
    local server = open(echo)
    local silent, head, body = http.connect(server.address), http.connect(server.address), http.connect(server.address)
    head.stream:send "GET / HTTP/1.1\r\n"
    body:send("POST", "/", "a", { ["Content-Length"] = 9 })
    await_count(server, 3)
    assert_idle(server)
    support.advance(29)
    head.stream:send "A: b\r\n"
    body.stream:send "b"
    support.idle()
    assert.equal(3, server.count)
    support.advance(2)
    silent.stream:await_end()
    head.stream:await_end()
    assert.equal(1, server.count)
    support.advance(30)
    body.stream:await_end()
  end)

  it("streams only as fast as the client reads, and drops one that has stopped", function()
    local written, stopped, piece = 0, false, ("x"):rep(1 << 20)
    local server = open(function(exchange)
      exchange:respond(200, {})
      while exchange:write(piece) do written = written + 1 end
      stopped = true
    end)
    local client = http.connect(server.address)
    client.stream.handle:read_stop()
    client:send("GET", "/")
    support.run_for(1)
    assert.is_true(written < 64)
    assert_idle(server)
    assert.is_false(stopped)
    support.advance(61)
    assert.is_true(stopped)
    assert.equal(0, server.count)
  end)

  it("sleeps while TLS handshakes wait, and still moves large bodies for others", function()
    local certificate, key = http.certificate()
    local server = open(function(exchange)
      exchange:respond(200, {}, exchange:read(4 << 20))
    end, { certificate = read(certificate), key = read(key) })
    http.connect(server.address)
    http.connect(server.address).stream:send "\x16\x03\x01"
    await_count(server, 2)
    assert_idle(server)
    local body = support.file("body", ("0123456789"):rep(400000))
    assert.equal(0, (process.start {
      "curl", "-sS", "--noproxy", "*", "--cacert", certificate, "--data-binary", "@" .. body, "-o", body .. ".echo",
      "-H", "Padding: " .. ("x"):rep(30000), server.address, env = { LD_PRELOAD = false },
    }:wait()))
    assert.is_true(read(body) == read(body .. ".echo"))
    await_count(server, 2)
    assert_idle(server)
  end)

  it("makes room by dropping idle connections, and refuses only when all are in use", function()
    local waiting = 0
    local server = open(function(exchange)
      if exchange.target == "/" then return echo(exchange) end
      waiting = waiting + 1
      Future.new():wait()
    end)
    local idle = http.connect(server.address)
    for _ = 1, 255 do http.connect(server.address):send("GET", "/wait") end
    support.eventually(function() return waiting == 255 end)
    local last = http.connect(server.address)
    assert.equal(200, (last:call("GET", "/")))
    idle.stream:await_end()
    last:send("GET", "/wait")
    support.eventually(function() return waiting == 256 end)
    http.connect(server.address).stream:await_end()
    assert.matches("too many", support.take_log())
  end)

  it("keeps no descriptor of a client that left, at whatever point", function()
    local function count_descriptors()
      local count, folder = 0, uv.fs_scandir "/proc/self/fd"
      while uv.fs_scandir_next(folder) do count = count + 1 end
      return count
    end
    local server = open(function(exchange)
      exchange:read(9)
      exchange:respond(200, {})
      while exchange:write(("x"):rep(1000)) do m2m.sleep(0.001) end
    end)
    http.connect(server.address).stream:close()
    support.idle()
    local before, request = count_descriptors(), "POST /?a HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\nhi"
    for size = 0, #request do
      for _, pause in ipairs { false, 0.002 } do
        local stream = http.connect(server.address).stream
        stream:send(request:sub(1, size))
        if pause then m2m.sleep(pause) end
        stream:close()
      end
    end
    support.idle()
    support.advance(61)
    support.eventually(function() return server.count == 0 and count_descriptors() <= before end)
  end)

  it("says so, and keeps no descriptor, wherever they run out as it starts", function()
    local script = support.file("start.lua", [[
      local native, files = require "m2m.fleet.sys.http", {}
      local function take_all()
        for file in function() return io.open "/dev/null" end do files[#files + 1] = file end
        return #files
      end
      local all = take_all()
      for spare = 0, all do
        for _ = 1, spare do table.remove(files):close() end
        local daemon, cause = native.start(4096)
        if daemon then daemon:close() end
        assert(take_all() == all, "a descriptor was kept")
        if daemon then break end
        print((cause:match "[^\n]*"))
      end
      for _, file in ipairs(files) do file:close() end]])
    local status, causes, complaint = process.start { "sh", "-c", 'ulimit -n 64 && exec lua5.4 "$0"', script }:wait()
    assert.equal(0, status, complaint)
    assert.matches("\nToo many open files\n$", causes)
  end)

  it("closes with requests at every stage", function()
    local ended, stages = 0, 0
    local server = open(function(exchange)
      stages = stages + 1
      if exchange.method == "POST" then exchange:read(9) end
      if exchange.method == "GET" then exchange:respond(200, {}) end
      local over = Future.new()
      function exchange.on_close() over:resolve() end
      if not exchange.ended then over:wait() end
      assert.is_false(exchange:write "late")
      ended = ended + 1
    end)
    local clients = {}
    for i, method in ipairs { "GET", "POST", "PUT" } do
      clients[i] = http.connect(server.address)
      clients[i]:send(method, "/", nil, { ["Content-Length"] = method ~= "GET" and 5 })
    end
    support.eventually(function() return stages == 3 end)
    support.idle()
    server:close()
    for _, client in ipairs(clients) do client.stream:await_end() end
    support.eventually(function() return ended == 3 end)
  end)
end)
