local data = require "spec.support.data"
local m2m = require "m2m"
local m3da = require "m2m.m3da"
local raw = require "spec.support.raw"
local support = require "spec.support"

describe("an M3DA server", function()
  local server, device, got

  local function listen(options)
    got, options = {}, options or {}
    if not options.on_batch then
      options.on_message = options.on_message or function(message) got[#got + 1] = message end
    end
    server = assert(m3da.listen("tcp://127.0.0.1:0", options))
    device = raw.connect(server.address)
  end

  local function batch(count, epoch)
    return string.pack(">c8I4", epoch or "epoch", count)
  end

  --- Sends a Message for each number, and gives the reply.
  local function report(id, ...)
    local messages = {}
    for i, n in ipairs { ... } do messages[i] = { path = "p", body = { n = n } } end
    device:send_envelope { header = { id = "dev", batch = id }, messages = messages }
    return device:take_envelope()
  end

  it("draws each ticket anew, and gives no command that of one which is unanswered", function()
    listen()
    local random, draws = require "m2m.loop.random", { 0, 1 << 30, 1 << 30, 1 << 29 }
    local below = random.below
    support.after_test(function() random.below = below end)
    function random.below() return table.remove(draws, 1) end
    assert.same({ 1 << 30, 1 << 29 }, { server:send("dev", "p").ticket, server:send("dev", "p").ticket })
  end)

  it("sends a command once to a device that has never used batch, and keeps its status", function()
    listen()
    local command = assert(server:send("dev", "@sys.commands.Reboot", { 30 }))
    assert.equal(1, #report().messages)
    device = raw.connect(server.address)
    assert.same({}, report().messages)
    device:send_envelope { responses = { { ticket = command.ticket, status = 7, data = "busy" } } }
    assert.equal("status 7: busy", support.fails("refused", command:wait()))
  end)

  it("keeps a command for such a device if the connection ends before the reply can leave", function()
    local is_released
    listen { on_message = function()
      got[1] = true
      repeat m2m.sleep(0.01) until is_released
    end }
    device:send_envelope { header = { id = "dev" }, messages = { { path = "p", body = { n = 1 } } } }
    support.eventually(function() return got[1] end)
    device = raw.connect(server.address)
    report()
    assert(server:send("dev", "go"))
    is_released = true
    support.run_for(0.05)
    assert.equal(1, #report().messages)
  end)

  it("hands over each message, then replies with the batch and a Response for each ticket", function()
    local caller
    listen { on_message = function(message, from) got[#got + 1], caller = message, from end }
    local bytes = m3da.encode {
      header = { id = "dev", batch = batch(1), unknown = 1 }, messages = { { path = "a", ticket = 9, body = { x = 1 } } },
    }
    for byte in bytes:gmatch "." do
      device:send(byte)
      m2m.sleep(0)
    end
    local reply = device:take_envelope()
    assert.same({ { status = 200, batch = batch(1) }, { { ticket = 9, status = 0 } } }, { reply.header, reply.responses })
    assert.same({ { device = "dev", path = "a", ticket = 9, body = { x = 1 } } }, got)
    assert.same({ "m3da", false }, { caller.protocol, caller.authenticated })
  end)

  it("warns that it drops data, if it has no handler", function()
    device = raw.connect(assert(m3da.listen "tcp://127.0.0.1:0").address)
    assert.equal(200, report(nil, 1).header.status)
    assert.matches("warn m3da: the data from tcp:.* is accepted and dropped", support.take_log())
  end)

  it("gets a command's result as text, whatever its type", function()
    listen()
    local loop = {}
    loop[1] = loop
    local results = { "as it is", 3, 2.0, false, { a = { 1, "x" } }, true, print, loop }
    assert(m3da.uplink(m2m.tree { give = { command = function(args) return results[args.n] end } }, {
      server = server.address, id = "giver",
    }))
    local texts = {}
    for n in ipairs(results) do texts[n] = server:send("giver", "give", { n = n }):wait(10) end
    assert.same({ "as it is", "3", "2.0", "false", '{"a":[1,"x"]}', true, true, true }, texts)
  end)

  it("takes a batch once, for each of a device's epochs", function()
    listen()
    for _, id in ipairs { batch(5), batch(1, "other"), batch(5), batch(1, "other"), batch(6) } do
      assert.equal(200, report(id, 0).header.status)
    end
    assert.equal(3, #got)
    report(batch(9))
    report(batch(8), 0)
    report(nil, 0)
    report(nil, 0)
    assert.equal(6, #got)
  end)

  it("replies 500 when a handler fails, and resumes a resend where it stopped", function()
    local failures = { function() error "disk on fire" end, function() return nil, "not now" end }
    listen { on_message = function(message)
      if message.body.n == 2 and failures[1] then return table.remove(failures, 1)() end
      got[#got + 1] = message.body.n
    end }
    for _, status in ipairs { 500, 500, 200 } do assert.equal(status, report(batch(1), 1, 2, 3).header.status) end
    assert.same({ 1, 2, 3 }, got)
    assert.matches("disk on fire.*not now", support.take_log())
  end)

  it("makes a resend on a newer connection wait for the first outcome", function()
    listen { on_batch = function(messages)
      m2m.sleep(5)
      got[#got + 1] = #messages
    end }
    local older, request = device, { header = { id = "dev", batch = batch(1) }, messages = { { path = "p" } } }
    older:send_envelope(request)
    assert.is_true(older:is_silent())
    device = raw.connect(server.address)
    device:send_envelope(request)
    assert.is_true(older:await_end() and device:is_silent())
    support.advance(5)
    assert.same({ 200, { 1 } }, { device:take_envelope().header.status, got })
  end)

  it("keeps a command until its device has it, and gives its outcome", function()
    listen()
    local command = assert(server:send("dev", "b.purge", { seconds = 5 }))
    local expected = { { path = "b.purge", ticket = command.ticket, body = { seconds = 5 } } }
    assert.same(expected, report(batch(1)).messages)
    device = raw.connect(server.address)
    assert.same(expected, report(batch(2)).messages)
    device:send_envelope { header = { id = "dev", status = 200 } }
    assert.is_true(device:is_silent())
    support.fails("timeout", command:wait(0))
    device:send_envelope { header = { id = "dev" }, responses = { { ticket = command.ticket, status = -1, data = "hot" } } }
    assert.same({}, device:take_envelope().messages)
    assert.equal("hot", support.fails("refused", command:wait()))
  end)

  it("takes any later envelope as proof that a command came, even one that it refuses", function()
    listen()
    for _, next_one in ipairs { { header = { id = "dev" } }, { header = { id = "dev", status = 200 }, payload = "\x58" } } do
      server:send("dev", "p")
      assert.equal(1, #report().messages)
      device:send_envelope(next_one)
      assert.same({ {}, {} }, { device:take_envelope().messages, report().messages })
    end
  end)

  it("waits for a reply to its Responses only from a device that is sure to give one", function()
    listen()
    local ours = raw.connect(server.address)
    for id, peer in pairs { dev = device, ours = ours } do
      local header = { id = id, batch = peer == ours and batch(1) or nil }
      peer:send_envelope { header = header, messages = { { path = "p", ticket = 1 } } }
      peer:take_envelope()
    end
    support.advance(61)
    assert.same({ true, 200 }, { ours:await_end(), report().header.status })
  end)

  it("keeps one resend in line behind a slow handler, and bounds the batches in hand", function()
    listen { max_connections = 3, on_message = function(message)
      m2m.sleep(30)
      got[#got + 1] = message.body.n
    end }
    local function send(id, n)
      device = raw.connect(server.address)
      device:send_envelope { header = { id = id }, messages = { { path = "p", body = { n = n } } } }
      support.idle()
    end
    device:close()
    for n = 1, 6 do send("dev", n) end
    for _ = 1, 2 do support.advance(31) end
    assert.same({ 1, 6 }, got)
    device:close()
    for _, id in ipairs { "a", "b", "c" } do
      send(id, 0)
      device = raw.connect(server.address)
      device:send_envelope { header = { id = id } }
      device:take_envelope()
      device:close()
    end
    send("d", 0)
    assert.equal(503, device:take_envelope().header.status)
  end)

  it("answers a reply whose payload is null, as Mihini expects", function()
    listen()
    server:send("dev", "p")
    report()
    device:send(data.unhex "6085 036964 06646576 07737461747573 e087 00 00")
    assert.same({ status = 200 }, device:take_envelope().header)
  end)

  it("knocks once, and only on a device that has used batch", function()
    listen()
    report()
    server:send("dev", "p")
    assert.is_true(device:is_silent())
    report(batch(1))
    device:send_envelope { header = { id = "dev", status = 200 } }
    support.idle()
    server:send("dev", "p")
    server:send("dev", "q")
    assert.same({}, device:take_envelope().header)
    assert.is_true(device:is_silent())
  end)

  it("refuses a bad envelope and serves on, or hangs up where the stream is lost", function()
    listen { max_size = 1000 }
    for _, case in ipairs { { {}, 400 }, { { id = "" }, 400 }, { { id = "dev", smv = 1 }, 451 } } do
      device:send_envelope { header = case[1] }
      assert.equal(case[2], device:take_envelope().header.status)
    end
    local deep, long = "\x60\x84\2a" .. ("\x2b"):rep(99), "\x60\x83\x3a\xff\xff" .. ("x"):rep(1e6)
    for _, bytes in ipairs { "GET /", deep, "\x60\xc0\xff\xff\xff\xff\xff", long } do
      device = raw.connect(server.address)
      device:send(bytes)
      assert.equal(400, device:take_envelope().header.status)
      assert.is_true(device:await_end())
    end
    assert.matches("not an M3DA envelope at byte 0.*too deep at byte 66", support.take_log())
  end)

  it("replies to a device that has closed its half", function()
    listen { on_message = function() m2m.sleep(0.02) end }
    device:send(m3da.encode { header = { id = "dev" }, messages = { { path = "p" } } }:rep(2))
    device.handle:shutdown()
    assert.same({ 200, 200 }, { device:take_envelope().header.status, device:take_envelope().header.status })
    assert.is_true(device:await_end())
  end)

  it("drops a peer that says nothing or trickles, but not a device at rest", function()
    listen()
    report()
    local mute, slow = raw.connect(server.address), raw.connect(server.address)
    slow:send_envelope { header = { id = "slow" } }
    for byte in ("\x60\x84\x09"):gmatch "." do
      slow:send(byte)
      support.idle()
      support.advance(21)
    end
    assert.is_true(mute:await_end() and slow:await_end())
    assert.equal(200, report().header.status)
  end)

  it("bounds the commands that wait for a device, and fails them when it closes", function()
    listen()
    local first = assert(server:send("away", "p"))
    for _ = 2, 1024 do assert(server:send("away", "p")) end
    support.fails("limit", server:send("away", "p"))
    server:close()
    support.fails("closed", first:wait())
  end)

  it("lets large envelopes that are half sent hold only so much, and serves small ones meanwhile", function()
    listen { max_size = 200000 }
    local large = m3da.encode { header = { id = "large" }, messages = { { path = "p", body = { v = ("x"):rep(190000) } } } }
    local peers, sent = {}, 180000
    for i = 1, 18 do
      peers[i] = raw.connect(server.address)
      peers[i]:send(large:sub(1, sent))
      support.eventually(function() return server.pending == i * sent or peers[i].ended end)
    end
    assert.same({ nil, true }, { peers[17].ended, peers[18].ended })
    assert.matches("too many large envelopes", support.take_log())
    assert.equal(200, report(nil, 1).header.status)
    peers[1]:send(large:sub(sent + 1))
    assert.equal(200, peers[1]:take_envelope().header.status)
    for _, peer in ipairs(peers) do peer:close() end
    support.eventually(function() return server.pending == 0 end)
  end)

  it("names the cause of a misuse, and then listens nowhere", function()
    local address = raw.vacant_address()
    support.raises("'address' must be", function() m3da.listen { on_message = print } end)
    support.raises("'address' must be", function() m3da.listen {} end)
    for text, options in pairs {
      ["did you mean 'on_message'"] = { on_mesage = print }, ["not both"] = { on_message = print, on_batch = print },
      ["'version' must be"] = { shortcuts = { paths = { "p" } } },
      ["'store' must be"] = { store = {} }, ["'max_connections' must be"] = { max_connections = 0 },
      ["credentials of 'dev'"] = { credentials = { dev = { password = "pw", cipher = "rot13" } } },
    } do
      support.raises(text, function() m3da.listen(address, options) end)
    end
    local command = assert(m3da.listen(address)):send("dev", "p")
    support.raises("command:wait: call it with a colon", function() command.wait(5) end)
  end)
end)
