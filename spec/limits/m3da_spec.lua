local Future = require "m2m.loop.future"
local Modem = require "spec.support.modem"
local Outbox = require "m2m.uplink.outbox"
local Parts = require "m2m.net.modem.parts"
local Store = require "m2m.m3da.server.memory_store"
local bysant = require "m2m.bysant"
local collector = require "spec.support.collector"
local m2m = require "m2m"
local m3da = require "m2m.m3da"
local pdu = require "m2m.net.modem.pdu"
local raw = require "spec.support.raw"
local support = require "spec.support"
local updates = require "spec.support.updates"

local MIB = 1 << 20

describe("an M3DA server at a limit", function()
  local function ask(server, header, messages)
    local device = raw.connect(server.address)
    device:send_envelope { header = header, messages = messages }
    return device:take_envelope()
  end

  it("takes an id of 255 bytes, a path or a joined key of 1,024, a million values, and no more", function()
    local server = assert(m3da.listen "tcp://127.0.0.1:0")
    for over, status in pairs { [0] = 200, [1] = 400 } do
      local function check(id, message) assert.equal(status, ask(server, { id = id }, { message }).header.status) end
      check(("d"):rep(255 + over), nil)
      check("d", { path = ("p"):rep(1024 + over) })
      check("d", { path = "p", body = { a = { [("k"):rep(1022 + over)] = 1 } } })
      check("d", { path = "p", body = { v = bysant.object(4, { 1, 0, { 999900 + 100 * over } }) } })
    end
  end)

  it("forgets the oldest of 20,000 UDP peers", function()
    local server, peer = collector "udp://127.0.0.1:0", raw.udp()
    peer:send("junk", server.address)
    local oldest = support.eventually(function() return next(server.connections) end)
    for _ = 2, 20000 do oldest.peers:add {} end -- few systems give a test that many sockets
    assert.is_true(server.connections[oldest])
    raw.udp():send("junk", server.address)
    support.eventually(function() return not server.connections[oldest] end)
  end)

  it("makes 10,000 rows of one envelope, and leaves the rest as columns", function()
    local server = collector(nil, { rows = true })
    local function columns(count)
      return { path = "p", body = { n = support.range(1, count), timestamp = support.range(1, count) } }
    end
    ask(server, { id = "d" }, { columns(10000), columns(2) })
    assert.same({ 10001, 10000, { 1, 2 } }, { #server.numbers, server.numbers[10000], server.numbers[10001] })
  end)

  it("puts 128 commands or 64 KiB in a reply, and refuses one over 4 MiB", function()
    local server = collector()
    for _ = 1, 129 do assert(server:send("many", "p")) end
    for _ = 1, 5 do assert(server:send("large", "p", { text = ("x"):rep(16000) })) end
    assert.same({ 128, 4 }, { #ask(server, { id = "many" }).messages, #ask(server, { id = "large" }).messages })
    assert(server:send("d", "p", { text = ("x"):rep(4 * MIB - 1000) }))
    support.fails("too_large", server:send("d", "p", { text = ("x"):rep(4 * MIB) }))
  end)

  it("lets the oldest of 1,024 commands expire if it was delivered", function()
    local server = collector()
    local first, device = server:send("d", "p"), raw.connect(server.address)
    for _ = 1, 2 do
      device:send_envelope { header = { id = "d" } }
      device:take_envelope()
    end
    for _ = 2, 1024 do assert(server:send("d", "p")) end
    support.fails("timeout", first:wait(0))
    assert(server:send("d", "p"))
    support.fails("expired", first:wait(0))
  end)

  it("remembers 100,000 devices with 8 epochs each, and then forgets the quiet half, but no key or command", function()
    local store = Store.new()
    store:offer_key("keyed", "k")
    store:add_command("awaited", { bytes = "" })
    for device = 1, 99998 do store:set_phone(device, "+1") end
    assert.equal("+1", store:phone(1))
    local function batch(epoch) return string.pack(">i8I4", epoch, 100) end
    local digest = store.digest {}
    for epoch = 1, 8 do store:accept_batch("new", batch(epoch), digest) end
    for _ = 1, 72 do store:accept_batch("new", batch(9), digest) end
    assert.same({ nil, "+1", "k", 1 },
      { store:phone(49999), store:phone(50000), store:key "keyed", #store:undelivered("awaited", 9) })
    assert.same({ "new", "forgotten" }, { store:standing("new", batch(1)), store:standing("new", batch(2)) })
  end)

  it("queues 64 parts of an update", function()
    local server = collector()
    assert(server:update("d", updates.signer().sign(updates.script(20000), 1), { part_size = 100 }))
    local device = raw.connect(server.address)
    device:send_envelope { header = { id = "d" } }
    local first = device:take_envelope().messages[1]
    local response = { ticket = first.ticket, status = 0, data = "100" }
    device:send_envelope { header = { id = "d", status = 200 }, responses = { response } }
    device:take_envelope()
    support.run_for(1)
    assert.equal(64, #server.store.devices.d.commands)
  end)
end)

describe("an M3DA device at a limit", function()
  local listener

  local function open(options, leaves)
    listener = raw.listen()
    options.server, options.id = listener.address, "d"
    return assert(m3da.uplink(m2m.tree(leaves), options))
  end

  it("sends 8 KiB in its first batch, and then up to 1,000 records or 64 KiB", function()
    for size, expected in pairs { [0] = { 286, 1000, 1000 }, [1000] = { 7, 27, 62, 62 }, [16000] = { 1, 4, 4 } } do
      local uplink <close> = open { durability = "memory" }
      for n = 1, size == 0 and 3000 or 200 do assert(uplink:push("p" .. n, { text = ("x"):rep(size) })) end
      local server, counts = listener.accept(), {}
      for i in ipairs(expected) do
        counts[i] = #server:take_envelope().messages
        server:send_envelope { header = { status = 200 } }
      end
      assert.same(expected, counts)
    end
  end)

  it("holds 64 MiB of records, or 8 in memory", function()
    for durability, expected in pairs { normal = 64, memory = 8 } do
      local uplink <close> = open { durability = durability }
      local record = { text = ("x"):rep(MIB - 1000) }
      for _ = 1, expected do assert(uplink:push("p", record, { policy = "manual" })) end
      support.fails("full", uplink:push("p", record))
    end
  end)

  it("holds 8 MiB of answers, whatever the size of its outbox", function()
    local outbox = assert(Outbox.open("answers", false, { delays = {}, sync_within = 5, max_size = 1024 }))
    for _ = 1, 8 do assert(outbox:append(Outbox.REPLIES, ("x"):rep(MIB - 1000))) end
    support.fails("full", outbox:append(Outbox.REPLIES, ("x"):rep(8001)))
    outbox:close()
  end)

  it("runs 4,096 commands at once, and cuts an error to 512 bytes", function()
    local commands, running, release = { { path = "fail", ticket = 1 } }, 0, Future.new()
    open({ durability = "memory" }, {
      fail = { command = function() return nil, ("e"):rep(2000) end },
      wait = { command = function()
        running = running + 1
        release:wait()
      end },
    })
    for i = 1, 4097 do commands[i + 1] = { path = "wait", ticket = i == 4097 and 2 or 0 } end
    local server = listener.accept()
    server:send_envelope { header = { status = 200, batch = server:take_envelope().header.batch }, messages = commands }
    local responses = server:take_envelope().responses
    assert.same({ 4096, 512, { ticket = 2, status = -1, data = "too many commands are running" } },
      { running, #responses[1].data, responses[2] })
  end)
end)

describe("SMS at a limit", function()
  local SERVER, DEVICE = "+15550000", "+15550001"

  local function text(modem, from, envelope)
    modem:say("+CMT: ,0\r\n" .. Modem.delivery(pdu.submit(SERVER, "DA3B" .. m3da.encode(envelope), false, 0)[1], from))
  end

  --- Gives our end of the modem, once it is set up.
  local function open(modem, on_sms)
    local where = require("m2m.net.address").parse(modem.address, { schemes = { "sms" } })
    local ours = assert(require("m2m.net.modem").open(where, on_sms))
    support.after_test(function() ours:close() end)
    support.eventually(function() return ours.storage and not ours.lock[1] end)
    return ours
  end

  it("give a modem 10 s to answer a command", function()
    local modem = Modem.new(SERVER, {})
    local ours = open(modem, print)
    function modem.obey() end
    support.freeze()
    local asking = m2m.spawn(ours.commands.run, ours.commands, "AT")
    support.advance(9.9)
    assert.is_nil(asking.outcome.results)
    support.advance(0.2)
    assert.matches("the modem failed AT", support.fails("timeout", asking:join()))
  end)

  it("have 255 parts, and wait 24 hours for one that is missing", function()
    assert.equal(255, #pdu.submit(SERVER, ("x"):rep(255 * 134), false, 0))
    assert.is_nil(pdu.submit(SERVER, ("x"):rep(255 * 134 + 1), false, 0))
    for delay, whole in pairs { [86399] = "ab", [86400] = false } do
      local parts = Parts.new()
      parts:add({ number = DEVICE, reference = 1, total = 2, place = 1, data = "a" }, 0)
      assert.equal(whole, parts:add({ number = DEVICE, reference = 1, total = 2, place = 2, data = "b" }, delay) or false)
    end
  end)

  it("wait for a server's handlers 1,024 at a time", function()
    local modem, release, count = Modem.new(SERVER, {}), Future.new(), 0
    assert(m3da.listen(modem.address, { senders = { DEVICE }, on_message = function()
      release:wait()
      count = count + 1
    end }))
    for _ = 1, 1025 do text(modem, DEVICE, { header = { id = "d" }, messages = { { path = "p" } } }) end
    support.eventually(function() return support.take_log():find "too many are waiting" end)
    release:resolve()
    support.eventually(function() return count >= 1024 end)
    modem:drain()
    assert.equal(1024, count)
  end)

  it("are read 256 at a time from a modem's notices, and the rest at its next check", function()
    local modem, count = Modem.new(SERVER, {}), 0
    local ours = open(modem, function() count = count + 1 end)
    local notices = {}
    for index = 1, 260 do
      modem.stored[index] = Modem.delivery(pdu.submit(SERVER, "n" .. index, true, 0)[1], DEVICE)
      notices[index] = '+CMTI: "SM",' .. index .. "\r\n"
    end
    ours:on_data(("x"):rep(100000))
    assert.equal(1025, #ours.commands.dialogue.buffer)
    ours:on_data("\r\n" .. table.concat(notices))
    support.eventually(function() return count >= 256 and not ours.lock[1] end)
    assert.equal(256, count)
    support.advance(301)
    support.eventually(function() return count == 260 end)
  end)

  it("keep the challenges of 10,000 devices", function()
    local station = setmetatable({ settings = {}, gates = {}, gate_count = 0 }, require "m2m.m3da.sms.server")
    local first = station:gate_of(1)
    for device = 2, 10000 do station:gate_of(device) end
    assert.equal(first, station:gate_of(1))
    station:gate_of(10001)
    assert.not_equal(first, station:gate_of(1))
  end)

  it("get one challenge for each number in a minute, and 10 in all", function()
    local modem = Modem.new(SERVER, {})
    assert(m3da.listen(modem.address, { credentials = function() return "secret" end }))
    local function provoke(last, expected)
      for n = 20, 2 * last + 1 do
        text(modem, "+155501" .. n // 2, { header = { id = "d" .. n }, messages = { { path = "p" } } })
      end
      support.eventually(function() return #modem.sent >= expected end)
      modem:drain()
      assert.equal(expected, #modem.sent)
    end
    provoke(12, 3)
    provoke(30, 10)
    support.advance(60)
    provoke(10, 11)
  end)
end)
