local Future = require "m2m.loop.future"
local Router = require "m2m.mmp.broker.router"
local m2m = require "m2m"
local mmp = require "m2m.mmp"
local raw = require "spec.support.raw"
local support = require "spec.support"

local function packet(kind, argument, ...)
  return string.pack(">BI2", kind, argument) .. table.concat({ ... }, "\xfe") .. "\xfe\xff"
end

describe("an MMP broker at a limit", function()
  local BUSY, MESSAGE_ID, SPAM = "\6\0\3", "\2\0\9", "\3\0\2"
  local router

  --- Gives a client that counts what it is sent, by the first three bytes.
  local function join(name)
    local client = { got = {}, backlog = function() return 0 end, close = function() end }
    function client.write(_, bytes) client.got[bytes:sub(1, 3)] = (client.got[bytes:sub(1, 3)] or 0) + 1 end
    local peer = router:join(client, 0)
    function client.send(time, ...) router:receive(peer, packet(...), time) end
    client.send(0, 1, 1, "\0", 1, "h", name)
    return client
  end

  before_each(function() router = Router.new() end)

  it("takes names and ids of 255 bytes, and no more", function()
    local a = join(("a"):rep(255))
    assert.same({ { ["\1\0\1"] = 1 }, { ["\2\0\4"] = 1 } }, { a.got, join(("a"):rep(256)).got })
    for size = 255, 256 do a.send(0, 5, 1, ("i"):rep(size), 1, "h", "nobody", "x") end
    assert.same({ 1, 1 }, { a.got["\6\0\2"], a.got[MESSAGE_ID] })
  end)

  it("gives BUSY past 16,384 unanswered SENDs for one recipient, and past 262,144 in all", function()
    local a = join "a"
    for name = 1, 16 do join(name) end
    for id = 1, 16384 do a.send(0, 5, 1, "direct" .. id, 1, "h", 1, "x") end
    assert.is_nil(a.got[BUSY])
    a.send(0, 5, 1, "one more", 1, "h", 1, "x")
    assert.equal(1, a.got[BUSY])
    for id = 1, 16384 do a.send(0, 5, 2, id, "\0", "\0", "\0", "x") end
    local late = join "late"
    a.send(0, 5, 1, "last", 1, "h", "late", "x")
    assert.same({ 262144, 2 }, { router.deliveries.count, a.got[BUSY], late.got["\5\0\1"] })
  end)

  it("forgives late answers to 16,384 SENDs, and then forgets them", function()
    local a, b = join "a", join "b"
    for id = 1, 16384 do a.send(0, 5, 1, id, 1, "h", "b", "x") end
    router:tick(10)
    for id = 1, 10 do b.send(10, 6, 1, id) end
    assert.same({ 10 }, { b.got[MESSAGE_ID], b.got[SPAM] })
    for id = 1, 11 do a.send(10, 5, 1, "new" .. id, 1, "h", "b", "x") end
    router:tick(20)
    for id = 11, 20 do b.send(20, 6, 1, id) end
    assert.equal(1, b.got[SPAM])
  end)

  it("drops a client that sends a byte a minute", function()
    local client = raw.connect(assert(mmp.broker { listen = "tcp://127.0.0.1:0" }).address)
    client:send_packet "1 1 |1|h|a|"
    for byte in ("\5\0"):gmatch "." do
      client:send(byte)
      support.idle()
      support.advance(60)
    end
    assert.is_true(client:await_end())
  end)
end)

describe("an MMP client at a limit", function()
  local broker

  local function join(name) return assert(mmp.connect(broker.address, { name = name, host = "h" })) end

  before_each(function() broker = assert(mmp.broker { listen = "tcp://127.0.0.1:0" }) end)

  it("connects again if a broker has not accepted it in 10 s", function()
    support.freeze()
    local listener = raw.listen()
    m2m.spawn(mmp.connect, listener.address, { name = "a" })
    support.advance(0.001)
    local mute = listener.accept()
    mute:take_packet()
    support.advance(9.9)
    assert.is_true(mute:is_silent() and not mute.ended)
    support.advance(0.2)
    assert.is_true(mute:await_end())
    support.advance(5)
    assert.matches("^1 1 ", listener.accept():take_packet())
  end)

  it("gives BUSY while 1,024 handlers run", function()
    local a, release, running = join "a", Future.new(), 0
    join("b"):on("wait", function()
      running = running + 1
      release:wait()
    end)
    for _ = 1, 1024 do m2m.spawn(a.send, a, "b", "wait") end
    support.fails("busy", a:send("b", "wait"))
    release:resolve()
    assert.same({ 1024, true }, { running, (a:send("b", "wait")) })
  end)

  it("has 256 values of a get unanswered, and gives EXECUTE after 8 s", function()
    local tree, reader = m2m.tree(), raw.connect(broker.address)
    for i = 1, 300 do tree:define("v" .. i, i) end
    mmp.expose(tree, join "dev")
    support.freeze()
    reader:send_packet "1 1 |1|h|reader|"
    reader:send_packet "5 1 q|1|h|dev|get||"
    for _ = 0, 256 do reader:take_packet() end
    support.advance(7.9)
    assert.is_true(reader:is_silent())
    support.advance(0.2)
    assert.equal("EXECUTE", reader:take(mmp.decode).argument)
  end)

  it("has 1,024 watches, and drops those of a client that has left to take another", function()
    local tree, first, second = m2m.tree(), join "first", join "second"
    mmp.expose(tree, join "dev")
    for i = 1, 1024 do
      tree:define("v" .. i, i)
      assert(first:send("dev", "watch", "v" .. i))
    end
    support.fails("busy", second:send("dev", "watch", "v1"))
    first:close()
    support.eventually(function() return second:count() == 2 end)
    assert.is_true(second:send("dev", "watch", "v1"))
  end)

  it("knows 100,000 leaves of a mount, and warns of more", function()
    local remote = require("m2m.mmp.tree.remote").new(join "a", { name = "dev", host = "h", priority = "1" })
    for i = 1, 100001 do remote:take("leaf", "v" .. i, "i32", "r", "") end
    assert.same({ "i32" }, { remote:describe("v100000").type, remote:describe "v100001" })
    assert.matches("too many leaves", support.take_log())
  end)
end)
