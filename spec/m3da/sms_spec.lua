local Modem = require "spec.support.modem"
local Parts = require "m2m.net.modem.parts"
local crypto = require "m2m.sys.crypto"
local data = require "spec.support.data"
local m2m = require "m2m"
local m3da = require "m2m.m3da"
local pdu = require "m2m.net.modem.pdu"
local process = require "spec.support.process"
local raw = require "spec.support.raw"
local support = require "spec.support"

local DEVICE, SERVER, STRANGER = "+15550001", "+155500022", "+15550003"

local function join(pdus, parts)
  local joined
  for _, digits in ipairs(pdus) do joined = parts:add(assert(pdu.read(digits)), 0) or joined end
  return joined
end

describe("our PDUs", function()
  local samples = {}
  math.randomseed(16)
  for _, size in ipairs { 1, 7, 8, 9, 134, 140, 141, 153, 160, 161, 268, 306, 307, 700 } do
    samples[#samples + 1] = { data.random_bytes(size), false }
    samples[#samples + 1] = { crypto.to_base64(data.random_bytes(size)):sub(-size), true }
  end

  local function gammu(lines)
    local status, out, err = process.start {
      "/usr/bin/python3", "spec/support/gammu_codec.py", support.file("cases", table.concat(lines, "\n")), env = {
        LD_PRELOAD = false,
      },
    }:wait()
    assert.equal(0, status, err)
    return out:gmatch "[^\n]+"
  end

  it("are read by Gammu", function()
    local lines = {}
    for i, sample in ipairs(samples) do lines[i] = "decode " .. table.concat(pdu.submit(SERVER, sample[1], sample[2], i), " ") end
    local next_result = gammu(lines)
    for _, sample in ipairs(samples) do assert.equal(SERVER .. " " .. data.hex(sample[1]), next_result()) end
  end)

  it("are what we read from Gammu, with parts out of order and twice", function()
    local lines = {}
    for i, sample in ipairs(samples) do
      lines[i] = ("encode %s %s %s"):format(DEVICE, sample[2] and "Default_No_Compression" or "8bit", data.hex(sample[1]))
    end
    local next_result = gammu(lines)
    for _, sample in ipairs(samples) do
      local pdus, parts = {}, Parts.new()
      for digits in next_result():gmatch "%x+" do table.insert(pdus, math.random(#pdus + 1), digits) end
      assert.same({ DEVICE, sample[1] }, { pdu.read(pdus[1]).number, join(pdus, parts) })
      assert.is_true(not pdus[2] or join(pdus, parts) == nil)
    end
  end)

  it("never raise when they are damaged, and a bounded number wait for their other parts", function()
    local whole, parts = data.unhex(Modem.delivery(pdu.submit(SERVER, ("x"):rep(200), true, 1)[1], DEVICE)), Parts.new()
    for size = 0, #whole - 1 do assert.is_nil(pdu.read(data.hex(whole:sub(1, size)))) end
    for time = 1, 5000 do
      local part = pdu.read(data.hex(data.mutate(whole:sub(1, 30)) .. whole:sub(31)))
      if part then
        part.number = part.number .. time % 8
        parts:add(part, time)
      end
    end
    assert.equal(256, parts.count)
  end)

  it("are not joined to a part that was left over when its reference last came round", function()
    local parts = Parts.new()
    local function long(letter, reference)
      local pdus = pdu.submit(SERVER, letter:rep(200), false, reference)
      return { Modem.delivery(pdus[1], DEVICE), Modem.delivery(pdus[2], DEVICE) }
    end
    assert.is_nil(join({ long("a", 0)[2] }, parts))
    for reference = 1, 255 do assert.equal(("x"):rep(200), join(long("x", reference), parts)) end
    assert.is_nil(join({ long("b", 0)[1] }, parts))
    assert.equal(("b"):rep(200), join({ long("b", 0)[2] }, parts))
  end)
end)

describe("M3DA by SMS", function()
  local near, far, got, runs, tree

  local function listen(options, address)
    options.on_message = function(message, caller) got[#got + 1] = { message.body.n, caller.peer, caller.authenticated } end
    return assert(m3da.listen(address or far.address, options))
  end

  local function open(options)
    options.server, options.id = options.server or near.address .. "?to=" .. SERVER, "dev"
    return assert(m3da.uplink(tree, options))
  end

  local function text_device(from, envelope)
    near:receive(Modem.delivery(pdu.submit(DEVICE, "DA3B" .. m3da.encode(envelope), false, 0)[1], from))
  end

  local function soon(condition)
    return support.eventually(function() return support.advance(0.05) or condition() end)
  end

  before_each(function()
    local network = {}
    near, far, got, runs = Modem.new(DEVICE, network), Modem.new(SERVER, network), {}, 0
    tree = m2m.tree { go = { command = function() runs = runs + 1 end } }
  end)

  it("carries records in binary and as text, in parts, and commands with their Responses", function()
    local server = listen { senders = { DEVICE } }
    for n, format in ipairs { "binary", "text" } do
      local uplink <close> = open { server = near.address .. "?to=" .. SERVER .. "&format=" .. format, senders = { SERVER } }
      near.sent = {}
      assert(uplink:push("p", { n = n, long = ("x"):rep(300) }) and uplink:flush(10))
      assert.matches(n == 1 and "^DA3B\x60" or "^DA3TY", pdu.read(Modem.delivery(near.sent[1], DEVICE)).data)
      assert.same({ n, "sms:" .. DEVICE, false }, soon(function() return got[n] end))
      assert.same({ true, n, n + 2 }, { server:send("dev", "go"):wait(10), runs, #near.sent - 1 })
    end
    assert.same({ {}, {} },
      soon(function() return not (next(near.stored) or next(far.stored)) and { near.stored, far.stored } end))
  end)

  it("keeps a list of one, both ways", function()
    tree = m2m.tree { go = { command = function(args) runs = args.zones end } }
    local server, uplink = listen { senders = { DEVICE } }, open { senders = { SERVER } }
    assert(uplink:push("p", { n = { 7 } }) and uplink:flush(10))
    assert.same({ 7 }, soon(function() return got[1] end)[1])
    assert(server:send("dev", "go", { zones = { 1 } }):wait(10))
    assert.same({ 1 }, runs)
  end)

  it("runs nothing without a password, unless the sender is on the list", function()
    for _, senders in ipairs { false, { SERVER } } do
      local _ <close> = open { senders = senders or nil }
      text_device(senders and STRANGER or SERVER, { messages = { { path = "go" } } })
      soon(function() return support.take_log():find "senders" end)
    end
    text_device(SERVER, { messages = { { path = "go" } } })
    assert.equal(0, runs)
    open { senders = { SERVER } }
    assert.equal(1, soon(function() return runs > 0 and runs end))
  end)

  it("puts its nonces in step by a challenge, at first and after a loss, and refuses a replay", function()
    local server, uplink = listen { credentials = { dev = "secret" } }, open { password = "secret" }
    local function deliver(n)
      assert(uplink:push("p", { n = n }) and uplink:flush(10))
      assert.same({ n, "sms:" .. DEVICE, true }, soon(function() return got[#got] and got[#got][1] == n and got[#got] end))
    end
    deliver(1)
    deliver(2)
    assert.same({ 3, 1 }, { #near.sent, #far.sent })
    far.network[SERVER] = nil
    assert(uplink:push("p", { n = 3 }) and uplink:flush(10))
    far.network[SERVER] = far
    support.advance(60)
    deliver(4)
    assert.is_true(server:send("dev", "go"):wait(10))
    local command = far.sent[#far.sent]
    for _ = 1, 5 do near:receive(Modem.delivery(command, STRANGER)) end
    near.sent = {}
    soon(function() return not next(near.stored) and near.sent[1] end)
    near:drain()
    assert.same({ 1, 3, 1 }, { runs, #got, #near.sent })
  end)

  it("takes batches that have overtaken each other, each once", function()
    listen { senders = { DEVICE } }
    far.network[SERVER] = nil
    local uplink = open {}
    for n = 1, 4 do assert(uplink:push("p", { n = n }) and uplink:flush(10)) end
    for _, n in ipairs { 3, 1, 3, 1, 2, 2, 4 } do
      far:receive(Modem.delivery(near.sent[n], DEVICE))
      soon(function() return not next(far.stored) end)
    end
    soon(function() return got[4] end)
    assert.same({ 3, 1, 2, 4 }, { got[1][1], got[2][1], got[3][1], got[4][1], got[5] })
  end)

  it("sends its last envelope again for no stranger, and only to where it went", function()
    local challenge = { header = { status = 401, challenge = "hmac-sha1", nonce = ("n"):rep(16) } }
    local uplink = open { password = "secret" }
    assert(uplink:push("p", { n = 1 }) and uplink:flush(10))
    for _, from in ipairs { STRANGER, "+44" .. SERVER:sub(3) } do
      assert.equal(1, #near.sent)
      text_device(from, challenge)
      soon(function() return not next(near.stored) end)
      near:drain()
    end
    soon(function() return near.sent[2] end)
    assert.equal(near.sent[1]:sub(1, 20), near.sent[2]:sub(1, 20)) -- up to the end of the number
  end)

  it("finds what came while it was off, in a storage that is not selected", function()
    near.inbox = "ME"
    text_device(SERVER, { messages = { { path = "go" } } })
    open { senders = { SERVER } }
    assert.equal(1, soon(function() return not next(near.stored) and runs end))
  end)

  it("does not take the OK that ends a prompt left open for the answer to its first command", function()
    local obey, free_at = near.obey, 0
    function near.obey(_, command) -- one at a time, and slowly
      free_at = math.max(free_at, m2m.now()) + 0.03
      m2m.after(free_at - m2m.now(), function() obey(near, command) end)
    end
    near.expected, near.echo = 20, false
    text_device(SERVER, { messages = { { path = "go" } } })
    open { senders = { SERVER } }
    assert.same({ 1, "" }, { support.eventually(function() return not next(near.stored) and runs end), support.take_log() })
  end)

  it("wakes an uplink that is backing off", function()
    local where = raw.vacant_address()
    local uplink = open { server = where, sms = near.address, password = "secret", max_backoff = 10000 }
    for _ = 1, 16 do
      support.advance(10000)
      near:drain()
    end
    local server = listen({ credentials = { dev = { password = "secret", phone = DEVICE } } }, { where, far.address })
    uplink:push("p", { n = 1 })
    support.fails("timeout", uplink:flush(0.05))
    assert.is_true(server:wake "dev" and uplink:flush(10))
    support.fails("not_found", server:wake "unknown")
    far.failures = { "+CMS ERROR: 500" }
    support.fails("modem", server:wake "dev")
  end)

  it("cuts its back-off short when it is hurried", function()
    listen { senders = { DEVICE } }
    local uplink = open {}
    uplink:sender().session.delivery:postpone("it is down", m2m.now(), true)
    uplink:push("p", { n = 1 })
    support.fails("timeout", uplink:flush(0.05))
    uplink:connect_now()
    assert.is_true(uplink:flush(5))
  end)

  it("sends again after an error, silence or a restart of the modem", function()
    listen { senders = { DEVICE } }
    local uplink = open { max_backoff = 0.1 }
    near.failures = { "+CMS ERROR: 500", "ERROR", "silence" }
    uplink:push("p", { n = 1 })
    soon(function() return not near.failures[1] end)
    assert.equal(1, uplink:stats().queued)
    support.advance(121)
    soon(function() return got[1] end)
    for n, silently in ipairs { false, true } do
      near:restart(silently)
      far:restart(silently)
      uplink:push("p", { n = n + 1 })
      assert(uplink:flush(10))
      support.advance(silently and 300 or 0)
      assert.equal(n + 1, soon(function() return got[n + 1] end)[1])
    end
    assert.matches("CMS ERROR: 500", support.take_log())
  end)
end)
