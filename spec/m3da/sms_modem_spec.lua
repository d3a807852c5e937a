-- Modems that are slow, that refuse commands, or whose SIM has a PIN.

local Modem = require "spec.support.modem"
local m2m = require "m2m"
local m3da = require "m2m.m3da"
local pdu = require "m2m.net.modem.pdu"
local process = require "spec.support.process"
local support = require "spec.support"

local DEVICE, SERVER = "+15550001", "+15550002"
local modem, got

local function listen(query)
  return assert(m3da.listen(modem.address .. (query or ""), {
    senders = { DEVICE }, on_message = function(message) got[#got + 1] = message.body.n end,
  }))
end

local function text(n)
  local envelope = m3da.encode { header = { id = "dev" }, messages = { { path = "p", body = { n = n } } } }
  modem:receive(Modem.delivery(pdu.submit(SERVER, "DA3B" .. envelope, false, 0)[1], DEVICE))
end

--- Lets fake time pass, but never while a command or its reply is on the line.
local function pass(seconds, step)
  for _ = 1, seconds // (step or 1) do
    repeat
      local count = #modem.heard
      modem:drain()
    until #modem.heard == count
    support.advance(step or 1)
  end
end

local function count(pattern, lines)
  return select(2, (lines or table.concat(modem.heard, "\n")):gsub(pattern, ""))
end

before_each(function()
  modem, got = Modem.new(SERVER, {}), {}
  support.freeze()
end)

describe("a slow modem", function()
  it("is heard to the end of a listing that takes longer than the timeout", function()
    local say, free_at = modem.say, 0
    function modem.say(_, line, ...)
      if not (line:find "^%+CMGL" or free_at > m2m.now()) then return say(modem, line, ...) end
      free_at = math.max(free_at, m2m.now()) + 0.5
      m2m.after(free_at - m2m.now(), function() say(modem, line) end)
    end
    for n = 1, 30 do text(n) end
    listen "?baud=9600"
    pass(18, 2)
    assert.same({ 30, nil, "" }, { #got, next(modem.stored), support.take_log() })
  end)

  it("gets no more time for what it says unasked", function()
    modem.refusals["+CMGL"] = "RING"
    listen()
    for _ = 1, 6 do
      modem:say "^RSSI: 17"
      pass(2, 2)
    end
    assert.matches("failed AT+CMGL=4: timed out", support.take_log(), 1, true)
  end)
end)

describe("a modem that refuses", function()
  it("one form of AT+CNMI is given another, and the refusal is logged once", function()
    modem.refusals["AT+CNMI=2,1,0,0,0"] = "+CMS ERROR: 303"
    listen()
    pass(600, 300)
    pass(1)
    assert.equal(3, count "CMGF")
    text(1)
    pass(1)
    assert.same({ 1 }, got)
    assert.equal("warn sms: the modem failed AT+CNMI=2,1,0,0,0: +CMS ERROR: 303 (not supported)", support.take_log())
  end)

  for _, name in ipairs { "+CNMI", "+CMGL" } do
    it(name .. " is asked for its messages every 10 s", function()
      modem.refusals[name] = "ERROR"
      if name == "+CMGL" then text(1) end
      listen()
      pass(1)
      if name == "+CMGL" then modem.refusals = {} else text(1) end
      pass(10, 10)
      pass(1)
      assert.same({ 1 }, got)
      assert.matches("failed AT%" .. name .. ".*every 10 s", support.take_log())
    end)
  end

  for _, name in ipairs { "E", "+CMGF", "+CPMS", "+CMGR", "+CMGD" } do
    it("AT" .. name .. " has that logged", function()
      modem.refusals[name] = "+CMS ERROR: 500"
      listen()
      pass(1)
      text(1)
      pass(1)
      assert.matches("failed AT" .. name, support.take_log(), 1, true)
    end)
  end
end)

describe("a SIM", function()
  before_each(function() modem.sim = { pin = "0482", attempts = 3 } end)

  it("is unlocked with the address's PIN, and again after the modem restarts", function()
    local server = listen "?pin=0482&baud=9600"
    for n = 1, 2 do
      pass(1)
      text(n)
      pass(1)
      modem.sim.is_open = false
      modem:restart()
    end
    assert.same({ { 1, 2 }, modem.address .. "?baud=9600" }, { got, server.address })
    assert.not_matches("0482", support.take_log():gsub(modem.path:gsub("%p", "%%%0"), ""))
  end)

  it("is used if the modem tells its state with no OK", function()
    modem.sim.is_open, modem.refusals["AT+CPIN?"] = true, "+CPIN: READY"
    text(1)
    listen()
    pass(22, 11)
    assert.same({ 1 }, got)
  end)

  it("that needs no PIN is sent none", function()
    modem.sim.is_open = true
    listen "?pin=1111"
    pass(2)
    assert.same({ 0, 1, "" }, { count "CPIN=", count "CMGF", support.take_log() })
  end)

  for cause, change in pairs {
    ["needs its PIN: add pin="] = function() end,
    ["needs its PUK"] = function() modem.sim.attempts = 0 end,
    ["there is no SIM"] = function() modem.refusals["+CPIN"] = "+CME ERROR: 10" end,
  } do
    it("has it logged that " .. cause, function()
      change()
      listen()
      pass(120, 60)
      assert.equal(1, count(cause, support.take_log()))
    end)
  end

  it("is sent a wrong PIN once, even across reloads, and then takes the right one", function()
    for _ = 1, 2 do
      local _ <close> = listen "?pin=1111"
      pass(120, 60)
    end
    assert.same({ 2, true }, { modem.sim.attempts, count "CPIN%?" > 2 })
    local logged = support.take_log()
    assert.matches("failed AT+CPIN: +CME ERROR: 16 (wrong PIN)", logged, 1, true)
    assert.not_matches("1111", logged)
    listen "?pin=0482"
    pass(1)
    assert.is_true(modem.sim.is_open)
  end)

  it("is not sent a PIN again if nothing tells what became of it, but is if it was only busy", function()
    for refusal, is_repeated in pairs { RING = false, ["+CME ERROR: 14"] = true } do
      local pin = is_repeated and "2222" or "3333"
      modem.refusals[('AT+CPIN="%s"'):format(pin)] = refusal
      local _ <close> = listen("?pin=" .. pin)
      pass(180, 60)
      assert.equal(is_repeated, count(pin) > 1)
      assert.is_true(count(pin) > 0)
    end
    support.take_log()
  end)

  for _, counter in ipairs {
    { 'AT+CPINR="SIM PIN"', "+CPINR: SIM PIN,%d,3" }, { "AT^SPIC", "^SPIC: %d" }, { 'AT+QPINC="SC"', '+QPINC: "SC",%d,10' },
    { "AT+SPIC", "+SPIC: %d,3,10,10" }, { "AT+UPINCNT", "+UPINCNT: %d,3,10,10" }, { "AT#PCT", "#PCT: %d" },
    { "AT^CPIN?", "^CPIN: SIM PIN,%d,10,3,10,3" }, { 'AT+CSIM=10,"0020000100"', '+CSIM: 4,"63C%d"' },
  } do
    it("keeps its last attempt, as told by " .. counter[1], function()
      modem.sim.attempts, modem.sim.counter = 1, counter
      listen "?pin=1111"
      pass(1)
      assert.equal(0, count "CPIN=")
      assert.matches("only its last attempt", support.take_log())
    end)
  end

  it("is not blocked by a server that keeps starting with a wrong PIN", function()
    modem.sim.counter = { "AT^SPIC", "^SPIC: %d" }
    for _ = 1, 4 do
      local server = process.m2m("m3da", "serve", "--listen", modem.address .. "?pin=73915")
      server:await("err", "will try again")
      assert.not_matches("73915", table.concat({ server:stop() }, " "))
    end
    assert.equal(1, modem.sim.attempts)
  end)
end)

describe("a PIN", function()
  it("is in no message about an address that is wrong, or that cannot be opened", function()
    for _, where in ipairs {
      "sms:///none?pin=73915", "sms:///none?pin=73915x", "sms:///none?PIN=73915", "sms:///none?pni=73915",
      "sms:///none?pin73915", "sms:///none?pin:73915", "sms:///none&pin=73915", "sms:///none?to=1?pin=73915",
      "sms:///none?pin=73915&baud=1", "sms:/none?pin=73915", "serial:///none?pin=73915", "sms:///none?73915",
      "sms:///none?pin=73915&pin=73915", "sms:///none?baud=9600;pin=73915",
    } do
      local _, raised, returned = pcall(m3da.listen, where, { on_message = print })
      assert.matches("none", raised or returned)
      assert.not_matches("73915", raised or returned)
    end
  end)

  it("is not printed by m2m check", function()
    local status, out, err = process.m2m("check", support.file("device.lua", [[
      local m2m, m3da = require "m2m", require "m2m.m3da"
      print(m3da.listen("sms:///dev/a?pin=73915", { on_message = print }).address)
      m3da.uplink(m2m.tree { a = 1 }, { id = "d", server = "sms:///dev/b?pin=73915&to=+1555" })]])):wait()
    assert.equal(0, status, err)
    assert.matches("sms:///dev/a\n", out .. err, 1, true)
    assert.not_matches("73915", out .. err)
  end)
end)
