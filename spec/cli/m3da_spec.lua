local bysant = require "m2m.bysant"
local data = require "spec.support.data"
local m3da = require "m2m.m3da"
local process = require "spec.support.process"
local raw = require "spec.support.raw"
local shortcuts_file = require "m2m.m3da.wire.shortcuts_file"
local support = require "spec.support"

describe("m2m m3da", function()
  it("sends to serve, over TCP and UDP, with a password", function()
    local server =
      process.m2m("m3da", "serve", "--listen", "tcp://127.0.0.1:0", "--listen", "udp://127.0.0.1:0", "--password", "pw")
    for _, pattern in ipairs { "(tcp://%S+)\n", "(udp://%S+)\n" } do
      assert.same({ 0, "", "" }, { process.m2m("m3da", "send", server:await("err", pattern), "--id", "d", "--password", "pw",
        "a.b", "big=9007199254740993", "one=1.0", "on=true", "code=007", "t:=21.50", "timestamp=5"):wait() })
    end
    local line = '{"device":"d","path":"a.b","ticket":0,'
      .. '"body":{"big":9007199254740993,"code":"007","on":true,"one":1.0,"t":21.5,"timestamp":5}}\n'
    local status, _, err =
      process.m2m("m3da", "send", server:await("err", "(tcp://%S+)\n"), "--id", "d", "--timeout", "0.3", "p", "x=1"):wait()
    assert.same({ 1, true }, { status, err:find "it wants a password" ~= nil })
    assert.equal(line:rep(2), select(2, server:stop()))
  end)

  it("serve refuses a password together with a registration password", function()
    local status, _, err = process.start {
      process.M2M, "m3da", "serve", "--listen", "tcp://127.0.0.1:0", "--registration-password", "r",
      env = { M2M_M3DA_PASSWORD = "p" },
    }:wait()
    assert.same({ 2, true }, { status, err:find "not both" ~= nil })
  end)

  it("send shows the device's commands and leaves them with the server, and exits with 2 on a bad path", function()
    local server = assert(m3da.listen "tcp://127.0.0.1:0")
    local command = server:send("d", "go", { speed = 5 })
    local status, out, err = process.m2m("m3da", "send", server.address, "--id", "d", "p", "x=1"):wait()
    assert.same({ 0, "", 'm2m: not run, and declined with status 500: go {"speed":5}\n' }, { status, out, err })
    assert.equal(command.ticket, server.store:undelivered("d", 0)[1].ticket)
    assert.equal(2, process.m2m("m3da", "send", server.address, "--id", "d", "a b", "x=1"):wait())
    assert.same({ 2, "", "m2m: 'x' must be a number, not 'hot'\n" },
      { process.m2m("m3da", "send", server.address, "--id", "d", "p", "x:=hot"):wait() })
  end)

  it("serve gives 400 to a few bytes that claim a lot, under a cap on memory, and serves on", function()
    local cap = os.getenv "M2M_SANITIZED" and "" or "ulimit -v 524288;"
    local server = process.start { "sh", "-c", cap .. ' exec "$0" m3da serve --listen tcp://127.0.0.1:0', process.M2M }
    local where = server:await("err", "listening on (%S+)\n")
    local function message(value) return "\x61\2p\x3b\x84\2v" .. value end
    local payloads = {
      message(bysant.encode(bysant.object(4, { 1, 0, { 4000000000 } }))), message "\x34\xff\xff\xff\xff\xff",
      message(("\x2b"):rep(100000)), message(bysant.encode(bysant.object(4, { 1, 0, { 999000 } }))):rep(500),
      message "\x01",
    }
    for i, payload in ipairs(payloads) do
      local device = raw.connect(where)
      device:send_envelope { header = { id = "d" }, payload = payload }
      assert.equal(payloads[i + 1] and 400 or 200, device:take_envelope().header.status)
    end
  end)

  it("writes a shortcut map from a tree, and extends it without renumbering", function()
    local function map_for(leaves, ...)
      local _, out = process.m2m("m3da", "shortcuts", support.file("s.lua", "require('m2m').tree " .. leaves), ...):wait()
      return support.file("map", "\u{FEFF}# kept by hand\r\n" .. out:gsub("\n", " \r\n"))
    end
    local first = map_for '{ ["b.t"] = 1, ["b.go"] = { command = print } }'
    local old = assert(shortcuts_file.read(first))
    assert.same({ 1, { [0] = "b", "b.go" }, { [0] = "t", "timestamp" } }, { old.version, old.paths, old.keys })
    local new = assert(shortcuts_file.read(map_for('{ ["a.x.y"] = 1 }', "--extend", first)))
    assert.same({ 2, { [0] = "b", "b.go", "a", "a.x" }, { [0] = "t", "timestamp", "x.y", "y" } },
      { new.version, new.paths, new.keys })
    assert.same(old, shortcuts_file.read(map_for('{ ["b.t"] = 1 }', "--extend", first)))
    assert.matches("map:3: the number 0 comes twice", select(2, shortcuts_file.read(support.file("map", "envelope {\n0 a\n0 b"))))
    local server = process.m2m("m3da", "serve", "--listen", "tcp://127.0.0.1:0", "--shortcuts", first)
    process.m2m("m3da", "send", server:await("err", "on (%S+)\n"), "--id", "d", "--shortcuts", first, "b", "t=1"):wait()
    assert.matches('"path":"b".*"t":1', server:await("out", ".*\n"))
  end)
end)

describe("m2m decode", function()
  local function decode(format, bytes, ...)
    return process.m2m("decode", format, support.file("capture", bytes), ...):wait()
  end

  it("bysant gives the offset, bytes and meaning of each part, up to an error", function()
    assert.same({ 1, [[
     0  4C                           map
     1  02 61 37 02                    "a": list of 2, number
     5  63                               1: 1
     6  FE 3F C0 00 00                   2: 1.5
    11  00                             end
    12  72 40 3C 01                  definition of class 5: uis
    16  65                           object of class 5
    17  00                             1: null
    18  58                           error: unknown opcode at byte 18
]], "" }, { decode("bysant", "4c 0261 3702 63 fe3fc00000 00 72403c01 6500 58", "--hex") })
  end)

  it("bysant explains every outside vector, and nothing damaged makes it raise", function()
    local explain, rows = require "m2m.cli.decode.bysant", data.vectors "bysant.jsonl"
    if not rows then return pending "the vectors are absent" end
    math.randomseed(17)
    for _, row in ipairs(rows) do
      local parts = {}
      explain(data.unhex(row.hex), row, function(part) parts[#parts + 1] = not part.is_error and part.bytes or "error" end)
      assert.equal(row.hex, data.hex(table.concat(parts)))
      for _ = 1, #row.hex < 400 and 20 or 0 do explain(data.mutate(data.unhex(row.hex)), row, function() end) end
    end
  end)

  it("m3da decrypts a whole conversation from the password and the first nonce", function()
    local exchanges = data.vectors "m3da-exchanges.jsonl"
    if not exchanges then return pending "the vectors are absent" end
    for _, exchange in ipairs(exchanges) do
      if exchange.name == "challenge-nonce-mismatch-encrypted" then
        local capture = {}
        for i, packet in ipairs(exchange.packets) do capture[i] = packet.hex end
        local status, out = decode("m3da", table.concat(capture, "\n"), "--hex", "--password", exchange.password,
          "--nonce", exchange.initial_nonce_device)
        assert.equal(0, status)
        assert.matches('from the device, with a right MAC.*path: "' .. exchange.device_sent[1].path .. ".*from the server", out)
        assert.matches("give --password and --nonce", select(2, decode("m3da", capture[1], "--hex")), 1, true)
        return
      end
    end
    error "the exchange is missing"
  end)
end)
