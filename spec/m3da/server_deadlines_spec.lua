local m3da = require "m2m.m3da"
local servers = require "spec.support.servers"
local support = require "spec.support"

local batch = servers.batch

servers.each(function(open, name)
  describe("the deadlines of " .. name, function()
    local server, ask, socket

    before_each(function()
      support.freeze()
      server = open()
      ask, socket = servers.device(server.tcp)
    end)

    local function is_connected_after(seconds)
      support.idle()
      support.advance(seconds)
      support.idle()
      return server.server:connection_of "dev" ~= nil
    end

    local function trickle(size, seconds)
      local messages = { { path = "p", body = { n = 1, text = ("x"):rep(64 << 10) } } }
      local bytes = m3da.encode { header = { id = "dev", batch = batch(1) }, messages = messages }
      for from = 1, #bytes, size do
        socket:send(bytes:sub(from, from + size - 1))
        is_connected_after(seconds)
        if socket.ended then return from end
      end
    end

    it("let 64 KiB arrive at 800 B/s", function()
      assert.is_nil(trickle(4000, 5))
      assert.same({ 200, { 1 } }, { socket:take_envelope().header.status, server.stored() })
    end)

    it("drop a peer that sends a byte now and then, or stalls after a burst", function()
      assert.is_true(trickle(1, 25) <= 4)
      ask, socket = servers.device(server.tcp)
      assert.equal(1, trickle(60000, 61))
      assert.matches("did not go on in time", support.take_log())
    end)

    it("give a large reply time to leave, whatever the keep-alive", function()
      server.send("p", { text = ("x"):rep(60000) })
      assert.equal(1, #select(2, ask { batch = batch(1), m2m = 10 }).messages)
      assert.same({ true, false }, { is_connected_after(500), is_connected_after(200) })
      support.take_log()
    end)

    it("halve the commands in a reply after one is lost, and let them grow again", function()
      for _ = 1, 60 do server.send("p", { text = ("x"):rep(1000) }) end
      local counts = {}
      for i = 1, 3 do
        ask = servers.device(server.tcp)
        counts[i] = #select(2, ask { batch = batch(i) }).messages
      end
      counts[4] = #select(2, ask { batch = batch(4), status = 200 }).messages
      assert.same({ 60, 30, 15, 18 }, counts)
    end)

    for _, transport in ipairs { "tcp", "udp" } do
      it("drop a device after 1.5 times its keep-alive, on " .. transport, function()
        ask = servers.device(server[transport])
        ask { batch = batch(1), m2m = 600 }
        assert.is_true(is_connected_after(899))
        ask { batch = batch(2) }
        assert.same({ true, false }, { is_connected_after(899), is_connected_after(2) })
        assert.matches("dropped dev: it has been quiet for too long", support.take_log())
      end)

      it("keep a device that promises nothing any more, on " .. transport, function()
        for _, stated in ipairs { 0, false, "soon", -1 } do
          servers.device(server[transport]) { batch = batch(1), m2m = 10 }
          servers.device(server[transport]) { batch = batch(1), m2m = stated or nil }
          assert.is_true(is_connected_after(1000))
        end
        support.take_log()
      end)
    end

    it("remember the keep-alive of a device on UDP, which cannot know of a restart", function()
      servers.device(server.udp) { batch = batch(1), m2m = 10 }
      server.restart()
      servers.device(server.udp) { batch = batch(2) }
      assert.same({ true, false }, { is_connected_after(14), is_connected_after(2) })
      support.take_log()
    end)
  end)
end)
