local m2m = require "m2m"
local m3da = require "m2m.m3da"
local raw = require "spec.support.raw"
local support = require "spec.support"

describe("a device over UDP", function()
  local server, uplink, device_address, runs

  local function next_datagram()
    local bytes
    bytes, device_address = server:receive()
    return m3da.decode(bytes), bytes
  end

  local function reply(request, messages, pid)
    local bytes = m3da.encode {
      header = { status = 200, batch = request.header.batch, pid = pid or (request.header.pid + 1) % 32 }, messages = messages,
    }
    server:send(bytes, device_address)
    return bytes
  end

  before_each(function()
    server, runs = raw.udp(), 0
    local tree = m2m.tree { go = { command = function() runs = runs + 1 end } }
    uplink = assert(m3da.uplink(tree, { server = server.address, id = "dev", durability = "memory" }))
  end)

  it("shares one pid with the server, which wraps at 32, and drops one out of turn", function()
    local pid
    for n = 1, 20 do
      uplink:push("p", { n = n })
      local request = next_datagram()
      assert.equal(pid and (pid + 2) % 32 or request.header.pid, request.header.pid)
      pid = request.header.pid
      reply(request, { { path = "go" } }, (pid + 3) % 32)
      reply(request)
      assert(uplink:flush(5))
    end
    assert.equal(0, runs)
  end)

  it("sends the same bytes five times, 5 s apart, and then starts anew with the same batch", function()
    uplink:push("p", {})
    local first, bytes = next_datagram()
    local first_address = device_address
    for _ = 2, 5 do
      support.advance(4.5)
      assert.is_true(server:is_silent())
      support.advance(0.51)
      assert.equal(bytes, select(2, next_datagram()))
    end
    support.advance(5.1)
    assert.equal(first.header.batch, next_datagram().header.batch)
    assert.not_equal(first_address, device_address)
  end)

  it("gives a repeat the answer that it got, and nothing if it got none", function()
    local with_command = reply(next_datagram(), { { path = "go" } })
    local _, answer = next_datagram()
    server:send(with_command, device_address)
    assert.same({ answer, 1 }, { select(2, next_datagram()), runs })
    uplink:push("p", {})
    server:send(reply((next_datagram())), device_address)
    assert.is_true(server:is_silent())
  end)

  it("cuts batches to 1,200 bytes, and sets aside a record that cannot fit", function()
    local count, datagrams = 0, 0
    for n = 1, 400 do uplink:push("p", { text = n == 100 and ("x"):rep(1200) or tostring(n):rep(5) }) end
    while count < 399 do
      local request, bytes = next_datagram()
      assert.is_true(#bytes <= 1200)
      for _, message in ipairs(request.messages) do
        count = count + (type(message.body.text) == "table" and #message.body.text or 1)
      end
      datagrams = datagrams + 1
      reply(request)
    end
    assert.same({ 1, true }, { uplink:stats().set_aside, datagrams <= 8 })
  end)
end)

describe("a server over UDP", function()
  local server, device, count

  local function datagram(pid, header, messages)
    header = header or {}
    header.id, header.pid = "dev", pid
    return m3da.encode { header = header, messages = messages }
  end

  local function ask(bytes)
    return (m3da.decode(device:ask(bytes, server.address)))
  end

  before_each(function()
    device, count = raw.udp(), 0
    server = assert(m3da.listen("udp://127.0.0.1:0", { on_message = function() count = count + 1 end }))
  end)

  it("answers with the next pid, from any start, and a repeat with the same answer", function()
    local request = datagram(31, nil, { { path = "p" } })
    for _ = 1, 2 do assert.same({ status = 200, pid = 0 }, ask(request).header) end
    assert.equal(0, ask(datagram(31, nil, { { path = "other" } })).header.pid)
    assert.same({ 8, 2 }, { ask(datagram(7)).header.pid, count })
    assert.equal(400, ask(datagram(nil)).header.status)
    assert.equal(400, ask("\x60\xc0\xff\xff\xff\xff\xff").header.status)
  end)

  it("sends its commands five times, drops a pid out of turn meanwhile, and keeps them after", function()
    local command = server:send("dev", "go")
    server.store:note_batch "dev"
    local reply = device:ask(datagram(4), server.address)
    device:send(datagram(9, { status = 200 }), server.address)
    for _ = 2, 5 do
      assert.is_true(device:is_silent())
      support.advance(5.01)
      assert.equal(reply, (device:receive()))
    end
    support.advance(5.01)
    assert.equal(command.ticket, ask(datagram(20)).messages[1].ticket)
    device:send(datagram(22, { status = 200 }), server.address)
    support.idle()
    support.advance(6)
    assert.is_true(device:is_silent())
  end)

  it("knocks again if a knock is lost, and fails a command that cannot fit", function()
    ask(datagram(0, { batch = "123456789012" }))
    local large = server:send("dev", "go", { text = ("x"):rep(1200) })
    assert.equal("\x60\x83\x01\x83", (device:receive()))
    support.advance(5.01)
    device:receive()
    assert.same({}, ask(datagram(2, { batch = "123456789013" })).messages)
    assert.matches("does not fit", support.fails("refused", large:wait()))
  end)

  it("answers no reply of a server, or two would keep each other going", function()
    for _, request in ipairs { m3da.encode { header = { pid = 0 } }, datagram(nil), datagram(0) } do
      device:send(device:ask(request, server.address), server.address)
      assert.is_true(device:is_silent())
    end
  end)

  it("holds a bounded number of peers", function()
    server = assert(m3da.listen("udp://127.0.0.1:0", { max_connections = 3 }))
    for i = 1, 100 do
      device = raw.udp()
      assert.equal(200, ask(m3da.encode { header = { id = "d" .. i, pid = 0 } }).header.status)
    end
    local held = 0
    for _ in pairs(server.connections) do held = held + 1 end
    assert.equal(3, held)
  end)

  it("keeps a device, however many strangers send junk or are refused", function()
    server = assert(m3da.listen("udp://127.0.0.1:0", { max_connections = 3, credentials = { dev = { unsigned = true } } }))
    assert.equal(200, ask(datagram(0, { batch = "123456789012" })).header.status)
    for i = 1, 20 do
      raw.udp():send("junk", server.address)
      local refusal = raw.udp():ask(m3da.encode { header = { id = "d" .. i, pid = 0 } }, server.address)
      assert.equal(403, m3da.decode(refusal).header.status)
    end
    local held = 0
    for _ in pairs(server.connections) do held = held + 1 end
    assert.equal(1 + 3, held)
    server:send("dev", "go")
    assert.equal("\x60\x83\x01\x83", (device:receive()))
  end)
end)
