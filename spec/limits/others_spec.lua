-- The limits of servers, trees, the agent, Bysant and MarathonTP that no other file reaches.

local Future = require "m2m.loop.future"
local bysant = require "m2m.bysant"
local m2m = require "m2m"
local marathon = require "m2m.marathon"
local process = require "spec.support.process"
local pty = require "spec.support.pty"
local raw = require "spec.support.raw"
local support = require "spec.support"

describe("at a limit,", function()
  it("a listener closes connection 20,001", function()
    local stream
    local listener = assert(require("m2m.net.transports.tcp").listen({ scheme = "tcp", host = "127.0.0.1", port = 0 },
      function(accepted) stream = accepted end))
    listener.count = 19999 -- few systems give a test that many descriptors
    local last = raw.connect(listener.address)
    assert.is_true(raw.connect(listener.address):await_end() and not last.ended)
    stream:abort()
    listener:close()
  end)

  it("a closed connection gives its last bytes 5 s", function()
    support.freeze()
    local listener = raw.listen()
    local where = require("m2m.net.address").parse(listener.address, { schemes = { "tcp" } })
    local stream, is_closed = assert(require("m2m.net.transports.tcp").connect(where, 1)), false
    function stream.on_close() is_closed = true end
    listener.accept().handle:read_stop()
    stream:write(("x"):rep(32 << 20))
    stream:close()
    support.advance(4.9)
    assert.is_false(is_closed)
    support.advance(0.2)
    assert.is_true(is_closed)
  end)

  it("a tree knows no path over 1,024 bytes, and reads 32 levels of a mount", function()
    local tree, deepest = m2m.tree(), ""
    tree:mount("m", { get = function() return 1 end })
    assert.equal(1, tree:get("m." .. ("k"):rep(1022), {}))
    assert.is_nil(tree:find("m." .. ("k"):rep(1023)))
    tree:mount("endless", { get = function(path) deepest = path end, list = function() return { "k" } end })
    tree:get "endless"
    assert.equal(("k"):rep(32, "."), deepest)
  end)

  it("a watcher that is behind keeps the latest values of 65,536 paths", function()
    local tree, release, heard, notify = m2m.tree(), Future.new(), 0, nil
    tree:mount("m", { get = print, watch = function(_, tell) notify = tell end })
    tree:watch("m", function()
      release:wait()
      heard = heard + 1
    end)
    for n = 1, 1024 + 65536 + 1 do notify("v" .. n, n) end
    release:resolve()
    support.run_for(1)
    assert.equal(1024 + 65536, heard)
  end)

  it("the control socket refuses over 100,000 values, and a handler has 5 s by default", function()
    local state = support.folder()
    assert(require("m2m.agent.control").listen(state, { count = function(list) return #list end }))
    local connection <close> = assert(require("m2m.cli.remote").connect(state))
    assert.equal(99990, connection:ask("count", support.range(1, 99990)))
    support.fails("limit", connection:ask("count", support.range(1, 100001)))
    assert.matches("without%s+waiting%.%s+%(default:%s+5%)", select(2, process.m2m("run", "--help"):wait()))
  end)

  it("an exchange list has 100 rows above its header, and a key's file is read up to 64 KiB", function()
    local function list(titles) return support.file("list.csv", ("title\n"):rep(titles) .. "index,name\n100,a\n") end
    local read, keys = require("m2m.marathon.exchange.csv").read, require "m2m.bundle.keys"
    assert.equal("a", read(list(100))[1].name)
    support.fails("malformed", read(list(101)))
    local public = select(2, keys.generate())
    assert(keys.load_public_key(support.file("k.pub", ("\n"):rep(65536 - #public) .. public)))
    support.fails("malformed", keys.load_public_key(support.file("k.pub", ("\n"):rep(65536) .. public)))
  end)

  it("Bysant refuses 10,000,001 values, 64 MiB in a stream, and 65,537 fields in all", function()
    local function uis(number) return bysant.encode(number, { context = "uis" }) end
    local list = bysant.encode(support.range(1, 100)):sub(1, 1)
    support.fails("truncated", bysant.decode(list .. uis(10000000 - 11)))
    support.fails("limit", bysant.decode(list .. uis(10000000 - 9)))

    local decoder, piece, fed, code = bysant.decoder(), ("\xff\xff" .. ("x"):rep(0xffff)):rep(16), 0, nil
    decoder:feed "\x29"
    while not code and fed < 100 do
      decoder:feed(piece)
      fed, code = fed + 1, select(3, decoder:next())
    end
    assert.same({ 64, "limit" }, { fed, code })

    local classes = {}
    for id = 1, 65 do
      local fields = id == 65 and 1 or 1024
      classes[id] = "\x72" .. uis(id + 9) .. uis(fields) .. ("\0"):rep(fields)
    end
    assert.equal(1, (bysant.decode(table.concat(classes, "", 1, 64) .. bysant.encode(1))))
    support.fails("limit", bysant.decode(table.concat(classes) .. bysant.encode(1)))
  end)

  it("a MarathonTP server sends 1,452 bytes", function()
    local room = 1452 - #"{1.1:A:1:1:0:St:}"
    local server = assert(marathon.serve(m2m.tree(), {
      listen = "udp://127.0.0.1:0", exchange = { [100] = { value = ("x"):rep(room) }, [101] = { value = ("x"):rep(room + 1) } },
    }))
    assert.equal(1452, #raw.udp():ask("{1.1:R:1:1:100}", server.address))
    assert.equal("{1.1:A:1:1:2:Nil:0}", raw.udp():ask("{1.1:R:1:1:101}", server.address))
  end)

  it("a serial line that is held back keeps 16 KiB of frames", function()
    local path = support.folder() .. "/tty"
    local far, adapter = pty.plug(path)
    local server = assert(marathon.serve(m2m.tree(), {
      listen = { "serial://" .. path .. "?flow=xonxoff", "udp://127.0.0.1:0" },
      exchange = { [100] = { value = ("x"):rep(1007) } },
    }))
    far:send("\19" .. ("{1.1:R:1:1:100}\r\n"):rep(100))
    local client, asked = assert(marathon.connect(server.addresses[2], { crc = false })), 0
    support.eventually(function()
      asked = asked + 1
      return client:read({ 11 })[11] >= 100 + asked
    end)
    far:send "\17"
    support.eventually(function() return #far.buffer >= 17 << 10 end)
    far:drain_line(path, adapter)
    assert.equal(17 << 10, #far.buffer)
  end)

  it("a discovery lists 4,096 devices", function()
    support.freeze()
    local crowd = raw.udp "127.255.255.255" -- loopback's own broadcast address
    local finding = m2m.spawn(marathon.discover, { address = crowd.address:gsub("127.0.0.1", "127.255.255.255") })
    support.advance(0.001)
    local _, seeker = crowd:receive()
    for n = 1, 4097 do
      crowd:send(("{1.1:A:0:3:0:St:%d:0:By:0}"):format(n), seeker)
      if n % 16 == 0 then support.advance(0) end
    end
    support.eventually(function() return support.take_log():find "found over 4096 devices" end)
    support.advance(2)
    assert.equal(4096, #finding:join())
  end)
end)
