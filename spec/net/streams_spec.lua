-- The streams, listeners and datagram sockets of m2m.net.

local m2m = require "m2m"
local net = require "m2m.net"
local raw = require "spec.support.raw"
local support = require "spec.support"

local ANY = "tcp://127.0.0.1:0"

local function connect(options)
  local listener = raw.listen()
  return assert(net.connect(listener.address, options)), listener.accept()
end

describe("a stream", function()
  it("reads by count and by line, however the bytes are cut", function()
    local text = "one\r\n\ntwo\rthree\n" .. ("x"):rep(3000) .. "\r\n\0\1\2last"
    for _, size in ipairs { 1, 7, 1025, #text } do
      local stream, peer = connect()
      local reader = m2m.spawn(function()
        return { stream:read_line(), stream:read_line(), stream:read_line(), #stream:read_line(), stream:read(0),
          stream:read(3), stream:read_line(), (select(3, stream:read_line())) }
      end)
      for i = 1, #text, size do
        peer:send(text:sub(i, i + size - 1))
        support.advance(0)
      end
      peer:close()
      assert.same({ "one", "", "two\rthree", 3000, "", "\0\1\2", "last", "closed" }, reader:join(10))
    end
  end)

  it("loses no bytes to a timeout, a cancelled task or a short end", function()
    local stream, peer = connect()
    peer:send "half"
    assert.matches(stream.peer, support.fails("timeout", stream:read_line(0.01)), 1, true)
    support.fails("timeout", stream:read(5, 0))
    m2m.spawn(stream.read_line, stream):cancel()
    peer:send " a line\nabc"
    peer:close()
    assert.equal("half a line", stream:read_line(5))
    support.fails("closed", stream:read(4, 5))
    assert.equal("abc", stream:read())
  end)

  it("refuses a long line once, and goes on with the next", function()
    local stream, peer = connect { max_line = 5 }
    peer:send "12345\r\n123456\n1234567"
    assert.equal("12345", stream:read_line(5))
    support.fails("too_large", stream:read_line(5))
    support.fails("too_large", stream:read_line(5))
    peer:send "89\ngood\ntoo long\nend\n"
    peer:close()
    local lines = {}
    for line in stream:lines() do lines[#lines + 1] = line end
    assert.same({ "good", "end" }, lines)
    assert.matches("a line is longer than 5 bytes; skipping it", support.take_log())
  end)

  it("does not take a line that a reset has cut for a whole one", function()
    local stream, peer = connect()
    peer.handle:read_stop()
    assert(stream:write "unread, so that closing resets")
    peer:send "12"
    support.idle()
    peer:close()
    support.fails("closed", stream:read_line(5))
    support.fails("closed", stream:write "x")
  end)

  it("holds a fast peer back while nobody reads", function()
    local stream, peer = connect()
    peer:send(("x"):rep(16 << 20))
    support.idle()
    assert.is_true(peer.handle:get_write_queue_size() > 0)
    assert.equal(16 << 20, #stream:read(16 << 20, 10))
  end)

  it("holds writers back while the peer is slow, and sends each write whole or not at all", function()
    local stream, peer = connect()
    peer.handle:read_stop()
    local big = ("x"):rep(16 << 20)
    assert.same({ "timeout", true }, { select(3, stream:write(big, 0.01)) })
    assert.same({ "timeout" }, { select(3, stream:write("never", 0.01)) })
    local cancelled, first, second = m2m.spawn(stream.write, stream, "no"), m2m.spawn(stream.write, stream, "a"),
      m2m.spawn(stream.write, stream, "b")
    cancelled:cancel()
    support.fails("timeout", first:join(0))
    function peer:on_bytes(bytes) self.buffer = (self.buffer .. bytes):sub(-3) end
    peer:resume()
    assert.is_true(first:join(10) and second:join(10))
    stream:close()
    peer:await_end()
    assert.same({ #big + 2, "xab" }, { peer.received, peer.buffer })
  end)

  it("gives a write with no timeout up once the peer has taken nothing for a minute", function()
    support.freeze()
    local stream, peer = connect()
    peer.handle:read_stop()
    local writer = m2m.spawn(stream.write, stream, ("x"):rep(32 << 20))
    function peer.on_bytes() peer.handle:read_stop() end
    for _ = 1, 4 do
      support.run_for(50)
      local goal = peer.received + (1 << 20)
      support.eventually(function()
        peer:resume()
        return peer.received >= goal
      end)
      peer.handle:read_stop()
    end
    assert.equal("timed out", select(2, writer:join(0)))
    support.run_for(180)
    assert.same({ "cannot write to " .. stream.peer .. ": it has taken nothing for 60 s", "timeout", true },
      { select(2, writer:join(0)) })
    local patient = m2m.spawn(stream.write, stream, "y", math.huge)
    support.run_for(3600)
    assert.equal("timed out", select(2, patient:join(0)))
    patient:cancel()
  end)

  it("has the system probe a silent peer, so that a read does not outlast one that has vanished", function()
    local stream = connect()
    local port = ("%04X"):format(stream.peer:match "%d+$")
    local sockets <close> = assert(io.open "/proc/net/tcp")
    local timer, ticks = sockets:read("a"):match(":%x+ 0100007F:" .. port .. " 01 %S+ (%x+):(%x+)")
    assert.equal("02", timer)
    assert.near(600, tonumber(ticks, 16) / 100, 30)
  end)

  it("delivers its last bytes after a close, to a slow peer that is still talking", function()
    local stream, peer = connect()
    peer.handle:read_stop()
    assert(stream:write(("x"):rep(500000), 5))
    stream:close()
    peer:send "thanks"
    support.idle()
    peer:resume()
    peer:await_end()
    assert.equal(500000, peer.received)
  end)

  it("lets other tasks run while one writes without ever having to wait", function()
    local stream = connect()
    local count = 0
    local _ <close> = m2m.spawn(function()
      while stream:write "" do count = count + 1 end
    end)
    assert.is_true(count > 0 and count < 1000)
  end)

  it("lets other tasks run while one reads what has already come, and loses no line if that is cancelled", function()
    local stream, peer = connect()
    peer:send(table.concat(support.range(1, 1000), "\n") .. "\n")
    support.idle()
    local last
    m2m.spawn(function()
      for line in stream:lines() do last = tonumber(line) end
    end):cancel()
    assert.is_true(last < 1000)
    assert.equal(tostring(last + 1), stream:read_line(0))
  end)

  it("ends the calls that wait when it is closed", function()
    local stream = connect()
    local reader = m2m.spawn(stream.read, stream, 1)
    stream:close()
    support.fails("closed", reader:join(5))
    support.fails("closed", stream:write "x")
  end)

  it("names what is wrong with an address or an argument", function()
    support.fails("refused", net.connect(raw.vacant_address()))
    support.fails("not_found", net.connect("unix://" .. support.folder() .. "/none"))
    support.raises("it needs a port", function() net.connect "tcp://127.0.0.1" end)
    support.raises("it must start with tcp:// or unix:// or serial://", function() net.connect "udp://127.0.0.1:0" end)
    support.raises("unknown option 'timout'", function() net.connect(ANY, { timout = 1 }) end)
    local stream = connect()
    support.raises("'count' must be an integer from 0 to 16777216", function() stream:read "a" end)
    support.raises("'bytes' must be a string", function() stream:write(5) end)
  end)
end)

describe("a listener", function()
  it("serves clients side by side, and closes each when its handler ends", function()
    for _, address in ipairs { ANY, "unix://" .. support.folder() .. "/socket" } do
      local server = assert(net.listen(address, function(stream)
        stream:write(assert(stream:read_line()):upper() .. "\n")
      end))
      local slow, quick, mute = assert(net.connect(server.address)), raw.connect(server.address), raw.connect(server.address)
      quick:send "quick\n"
      quick:await_end()
      mute:close()
      server:close()
      assert(slow:write "slow\n")
      assert.same({ "QUICK\n", "SLOW" }, { quick.buffer, slow:read_line(5) })
      support.fails("closed", slow:read_line(5))
      assert.matches("a connection's handler failed: .*closed by the peer", support.take_log())
    end
  end)

  it("turns away connections past its limit", function()
    local server = assert(net.listen(ANY, function(stream) stream:read(1) end, { max_connections = 1 }))
    local first = raw.connect(server.address)
    raw.connect(server.address):await_end()
    assert.is_nil(first.ended)
    support.fails("address_in_use", net.listen(server.address, print))
  end)
end)

describe("a datagram socket", function()
  it("receives each datagram with its sender, and answers", function()
    local socket, peer = assert(net.datagram "udp://127.0.0.1:0"), raw.udp()
    support.fails("timeout", socket:receive(0))
    assert(socket:send("hello", peer.address))
    assert.equal("hello", (peer:receive()))
    peer:send("", socket.address)
    assert.same({ "", peer.address }, { socket:receive(5) })
    assert(socket:send(("x"):rep(65507), peer.address))
    assert.equal(65507, #peer:receive())
    support.fails("too_large", socket:send(("x"):rep(65508), peer.address))
    support.raises("'to' must be a string", function() socket:send "x" end)
    local waiting = m2m.spawn(socket.receive, socket)
    socket:close()
    support.fails("closed", waiting:join(5))
    support.fails("closed", socket:send("x", peer.address))
  end)

  it("keeps the oldest 1,024 of a flood", function()
    local socket, peer = assert(net.datagram "udp://127.0.0.1:0"), raw.udp()
    for i = 1, 1100 do
      peer:send(tostring(i), socket.address)
      if i % 50 == 0 then support.idle() end
    end
    for i = 1, 1024 do assert.equal(tostring(i), (socket:receive(0))) end
    support.fails("timeout", socket:receive(0))
    assert.matches("dropped a datagram", support.take_log())
  end)
end)
