-- Our two ends together, when what one sends is over a limit of the other, or of the transport.

local Future = require "m2m.loop.future"
local Journal = require "m2m.uplink.journal"
local Outbox = require "m2m.uplink.outbox"
local bysant = require "m2m.bysant"
local envelope = require "m2m.m3da.wire.envelope"
local m2m = require "m2m"
local m3da = require "m2m.m3da"
local raw = require "spec.support.raw"
local support = require "spec.support"

describe("M3DA past a limit", function()
  local got

  local function pair(scheme, server_options, options, variables)
    got = {}
    function server_options.on_message(message) got[#got + 1] = message.body end
    local server = assert(m3da.listen(scheme .. "://127.0.0.1:0", server_options))
    options.server, options.id, options.durability, options.max_backoff = server.address, "dev", "memory", 0.05
    return server, assert(m3da.uplink(m2m.tree(variables or {}), options))
  end

  local function outcome(command)
    return support.eventually(function()
      support.advance(0.5)
      local result, message, code = command:wait(0.01)
      return code ~= "timeout" and (result or message)
    end)
  end

  for _, case in ipairs { { "tcp" }, { "tcp", "secret" }, { "udp" }, { "udp", "secret" } } do
    local scheme, password = table.unpack(case)
    local way, large = scheme .. (password and ", signed" or ""), scheme == "tcp" and 200000 or 500

    it("fails only the command that a device cannot read alone, and records go on: " .. way, function()
      local server, uplink = pair(scheme, { credentials = password and { dev = password } }, {
        max_size = 400, max_values = 30, password = password,
      }, { echo = { command = function(args) return args.text end } })
      local commands = {}
      for i = 1, 12 do commands[i] = server:send("dev", "echo", { text = ("x"):rep(i == 5 and large or 40 + i) }) end
      uplink:push("p", { n = 1 })
      local reason = scheme == "tcp" and "it is over the device's max_size" or "the device could not read it"
      for i, command in ipairs(commands) do assert.equal(i == 5 and reason or ("x"):rep(40 + i), outcome(command)) end
      assert.same({ true, 1 }, { uplink:flush(5), #got })
    end)

    it("sets aside only the record that is over a server's size: " .. way, function()
      local _, uplink = pair(scheme, { max_size = 256, credentials = password and { dev = password } }, { password = password })
      uplink:push("p", { n = ("x"):rep(large) })
      uplink:push("p", { n = 2 })
      support.eventually(function() return support.advance(0.5) or got[1] end)
      assert.same({ 2, 1 }, { got[1].n, uplink:stats().set_aside })
    end)
  end

  it("cuts signed batches to a server's size, and sets aside no record that is within it", function()
    local _, uplink = pair("tcp", { max_size = 3000, credentials = { dev = "secret" } }, { password = "secret" })
    local around = #envelope.encode_message { path = "p", body = { timestamp = 2e9, n = 1, text = ("x"):rep(2000) } } - 2000
    for n = 1, 40 do
      uplink:push("p", { timestamp = 2e9, n = n, text = ("x"):rep(n < 39 and 500 or 3000 - around + n - 39) })
    end
    support.fails("refused", uplink:flush(5))
    for n = 1, 39 do assert.equal(n, got[n].n) end
    assert.same({ 39, 1 }, { #got, uplink:stats().set_aside })
    assert.matches("status 400, unsigned: .*too large.*is over the server's max_size", support.take_log())
  end)

  it("answers a command whose result is over a server's size", function()
    local server = pair("tcp", { max_size = 1000 }, {}, { large = { command = function() return ("r"):rep(3000) end } })
    assert.equal("it ran, but its result is too large", outcome(server:send("dev", "large")))
  end)

  it("holds no device to the size that another stated on the same connection", function()
    local server = assert(m3da.listen "tcp://127.0.0.1:0")
    local peer = raw.connect(server.address)
    peer:send_envelope { header = { id = "small", max_size = 64 } }
    peer:take_envelope()
    server:send("dev", "p", { text = ("x"):rep(100) })
    peer:send_envelope { header = { id = "dev" } }
    assert.equal(1, #peer:take_envelope().messages)
  end)

  it("provisions a device under the smallest max_size", function()
    local _, uplink = pair("tcp", { max_size = 64, credentials = { dev = { registration_password = "r" } } },
      { max_size = 64, registration_password = "r" })
    assert(uplink:push("p", {}) and uplink:flush(5))
  end)

  it("gives a device no more Responses than it can read", function()
    local _, uplink = pair("tcp", {}, { max_size = 100 })
    for n = 1, 500 do uplink:push("p", { n = n }, { on_response = function() end }) end
    assert.same({ true, 500 }, { uplink:flush(5), #got })
  end)

  it("cuts a branch to fit datagrams, and answers a command whose result or error does not fit", function()
    local variables = {
      large = { command = function() return ("r"):rep(2000) end },
      bad = { command = function() return nil, ("é"):rep(2000) end },
    }
    for i = 1, 100 do variables["branch.variable_number_" .. i] = { type = "i32", value = i } end
    local server = pair("udp", {}, { max_packet = 512 }, variables)
    assert.equal("it ran, but its result is too large", outcome(server:send("dev", "large")))
    assert.equal("...", (outcome(server:send("dev", "bad")):gsub("é", "")))
    assert.is_true(outcome(server:send("dev", "@sys.commands.ReadNode", { "branch" })))
    local sum = 0
    for _, body in ipairs(got) do
      for _, value in pairs(body) do sum = sum + value end
    end
    assert.equal(5050, sum)
  end)

  it("gives 503 while handlers hold four million values", function()
    local release, held = Future.new(), 0
    local server = assert(m3da.listen("tcp://127.0.0.1:0", {
      on_message = function()
        held = held + 1
        release:wait()
      end,
    }))
    local million = bysant.object(4, { 1, 0, { 999000 } })
    local function send(id)
      local client = raw.connect(server.address)
      client:send_envelope { header = { id = id }, messages = { { path = "p", body = { v = million } } } }
      return client
    end
    for n = 1, 4 do send("dev" .. n) end
    support.eventually(function() return held == 4 end)
    assert.equal(503, send "late":take_envelope().header.status)
    release:resolve()
    assert.equal(200, send "late":take_envelope().header.status)
  end)

  it("remembers the commands that finished last, however early they began", function()
    local outbox = assert(Outbox.open("journal", false, { delays = {}, sync_within = 5 }))
    local journal, commands = Journal.new(outbox), {}
    for ticket = 1, 4500 do commands[ticket] = { ticket = ticket, hash = "h" } end
    assert(journal:start(commands))
    for ticket = 4500, 1, -1 do assert(outbox:append("", "r", nil, journal:finishing(commands[ticket], "r"))) end
    assert.same({ { response = "r" }, false }, { journal:find(commands[4096]), journal:find(commands[4096 + 257]) })
    outbox:close()
  end)
end)
