local m2m = require "m2m"
local mmp = require "m2m.mmp"
local raw = require "spec.support.raw"
local support = require "spec.support"

local fails = support.fails

describe("an MMP client", function()
  local broker

  local function join(name, options)
    options = options or {}
    options.name = name
    return assert(mmp.connect(broker.address, options))
  end

  before_each(function()
    broker = assert(mmp.broker { listen = { "tcp://127.0.0.1:0", "unix://" .. support.folder() .. "/bus" } })
  end)

  it("sends payloads as text to a handler, which gets the caller last", function()
    local got
    assert(mmp.connect(broker.addresses[2], { name = "b" })):on("hello", function(...) got = { ... } end)
    local a = join "a"
    assert.is_true(a:send("b", "hello", "", 1.0, math.maxinteger, true))
    local sender = { priority = "1", host = require("luv").os_gethostname(), name = "a" }
    local caller = { protocol = "mmp", peer = "a@" .. sender.host, authenticated = false, sender = sender }
    assert.same({ "", "1.0", "9223372036854775807", "true", caller }, got)
  end)

  it("gets each outcome as a code", function()
    local a, b = join "a", join "b"
    b:on("refuse", function(code) return nil, "no", code end)
    b:on("break", function() error "broken" end)
    for _, code in ipairs { "busy", "byte_range", "value", "too_few", "too_many", "auth" } do
      fails(code, a:send("b", "refuse", code))
    end
    fails("execute", a:send("b", "break"))
    fails("endpoint", a:send("b", "unknown"))
    fails("delivery", a:send({ name = "b", priority = 2 }, "refuse"))
    fails("unsendable", a:send("b", "refuse", "\xff"))
    fails("too_large", a:send("b", "refuse", ("x"):rep(4096)))
    assert.matches("the handler of break failed", support.take_log())
  end)

  it("keeps many sends in flight, in order", function()
    local a, got, sends = join "a", {}, {}
    join("b"):on("n", function(n) got[#got + 1] = tonumber(n) == #got + 1 or nil end)
    for n = 1, 3000 do sends[n] = m2m.spawn(a.send, a, "b", "n", n) end
    for _, send in ipairs(sends) do assert(send:join()) end
    assert.equal(3000, #got)
  end)

  it("queries, counts and broadcasts", function()
    local a, heard = join "a", 0
    for _, name in ipairs { "b", "c" } do
      join(name, { host = "far", priority = 3 }):on("ping", function() heard = heard + 1 end)
    end
    assert.same({ 3, { priority = "3", host = "far", name = "b" } }, { a:count(), a:query { host = "far" } })
    fails("not_found", a:query "nobody")
    assert.same({ true, 2 }, { a:broadcast({ host = "far" }, "ping"), heard })
  end)

  it("is told at once of a wrong token or a name that is taken", function()
    join "a"
    fails("key_exists", mmp.connect(broker.address, { name = "a" }))
    broker = assert(mmp.broker { listen = "tcp://127.0.0.1:0", token = "secret" })
    assert.not_matches("wrong", fails("auth", mmp.connect(broker.address, { name = "a", token = "wrong" })))
    assert.equal(1, join("a", { token = "secret" }):count())
  end)

  it("leaves nothing behind if its task is cancelled while it connects", function()
    m2m.spawn(join, "a"):cancel()
    support.idle()
    assert.equal(1, join("a"):count())
  end)

  it("outlives its broker, and never sends late what timed out", function()
    broker:close()
    local a, heard = join("a", { timeout = 0.05 }), {}
    a:on("note", function(text) heard[#heard + 1] = text end)
    assert.matches("connection refused", fails("timeout", a:send("a", "note", "stale")))
    for _ = 1, 2 do
      local _ <close> = assert(mmp.broker { listen = broker.address })
      support.eventually(function() return a:count() end)
      a:send("a", "note", "fresh")
      support.eventually(function() return heard[1] end)
      assert.same({ "fresh" }, { table.remove(heard), heard[1] })
    end
    a:close()
    fails("closed", a:count())
  end)

  it("speaks to another broker, holding its first message until handlers are set", function()
    local listener, other = raw.listen(), nil
    m2m.spawn(function()
      other = listener.accept()
      assert.equal("1 1 t|1|h|a|", other:take_packet())
      other:send "\1\0\1\0\xfe\0\xfe\0\xfe\0\xfe\xff\5\0\1id\xfe1\xfeh\xfeb\xfehello\xfe\xff\4\0\0\xff"
    end)
    local a = assert(mmp.connect(listener.address, { name = "a", host = "h", token = "t" }))
    a:on("hello", function() end)
    assert.same({ "6 1 id|", "4 0" }, { other:take_packet(), other:take_packet() })
    local sending = m2m.spawn(a.send, a, "b", "x")
    assert.equal("5 1 1|1|h|b|x|", other:take_packet())
    other:close()
    fails("disconnected", sending:join())
  end)
end)

describe("an exposed tree", function()
  local tree, broker, peer, exposure, calls

  --- Gives the outcome, then the message of each SEND that came before it.
  local function ask(message)
    local values = {}
    peer:send_packet("5 1 q|1|h|dev|" .. message)
    while true do
      local text = peer:take_packet()
      local id, payloads = text:match "^5 1 (.-)|1|h|dev|(.*)$"
      if not id then return mmp.decode(string.pack(">BI2B", 6, text:match "^6 (%d+) q|$", 255)).argument, values end
      values[#values + 1] = payloads
      peer:send_packet("6 1 " .. id .. "|")
    end
  end

  before_each(function()
    calls, tree = {}, m2m.tree {
      ["b.setpoint"] = { type = "f32", value = 84.83, writable = true, max = 90 }, ["b.on"] = true,
      ["b.picky"] = { value = "", writable = true, set = function() return nil, "no" end },
      ["b.purge"] = { command = function(args, caller)
        calls[#calls + 1] = { args, caller.peer }
        if args.fail then return nil, "too hot" end
      end },
    }
    broker = assert(mmp.broker { listen = "tcp://127.0.0.1:0" })
    exposure = mmp.expose(tree, assert(mmp.connect(broker.address, { name = "dev", host = "h" })))
    peer = raw.connect(broker.address)
    peer:send_packet "1 1 |1|h|peer|"
    peer:take_packet()
  end)

  it("answers get with a value for each leaf, then SUCCESS", function()
    assert.same({ "SUCCESS", { "value|b.setpoint|84.83|" } }, { ask "get|b.setpoint|" })
    assert.same({ "SUCCESS", { "value|b.on|true|", "value|b.picky||", "value|b.setpoint|84.83|" } }, { ask "get||" })
    tree:mount("m", { get = function() return { x = { 5 } } end })
    assert.same({ "SUCCESS", { "value|m.x[1]|5|" } }, { ask "get|m|" })
    for i = 1, 1000 do tree:define(("many[%d]"):format(i), i) end
    assert.equal(1000, #select(2, ask "get|many|"))
  end)

  it("sends the values that it can, and then EXECUTE if any failed", function()
    tree:define("c.binary", "\xff")
    tree:define("c.fine", 1)
    assert.same({ "EXECUTE", { "value|c.fine|1|" } }, { ask "get|c|" })
    -- It fits a packet as we send it, but not once the broker has put our longer name in.
    tree:define("big", ("x"):rep(4073))
    peer = raw.connect(broker.address)
    peer:send_packet "1 1 |1|h|p|"
    peer:take_packet()
    assert.same({ "EXECUTE", {} }, { ask "get|big|" })
  end)

  it("makes one path's writes in order, even where a handler waits", function()
    tree:define("slow", { value = 0, writable = true, set = function(value) m2m.sleep(value == 1 and 0.03 or 0) end })
    peer:send_packet "5 1 first|1|h|dev|set|slow|1|"
    peer:send_packet "5 1 second|1|h|dev|set|slow|2|"
    assert.same({ "6 1 first|", "6 1 second|", 2 }, { peer:take_packet(), peer:take_packet(), tree:get "slow" })
  end)

  it("sets values and calls commands", function()
    assert.same({ "SUCCESS", 72.5 }, { ask "set|b.setpoint|72.5|", tree:get "b.setpoint" })
    assert.equal("SUCCESS", (ask "call|b.purge|seconds|5|id|007|1|true|"))
    assert.same({ { { true, seconds = 5, id = "007" }, "peer@h" } }, calls)
  end)

  it("gives each failure its outcome", function()
    local cases = {
      ["set|b.setpoint|91|"] = "VALUE", ["set|b.setpoint|hot|"] = "VALUE", ["set|b.picky|x|"] = "VALUE",
      ["set|b.on|false|"] = "AUTH", ["set|b.on|maybe|"] = "AUTH", ["set|nowhere|1|"] = "ENDPOINT",
      ["get|no such|"] = "ENDPOINT", ["call|b.on|"] = "ENDPOINT", ["dance|"] = "ENDPOINT", ["get|"] = "TOO_FEW",
      ["set|b.on|"] = "TOO_FEW", ["call|b.purge|seconds|"] = "TOO_FEW", ["get|b|b|"] = "TOO_MANY",
      ["call|b.purge|fail|true|"] = "EXECUTE",
    }
    for message, outcome in pairs(cases) do assert.equal(outcome, (ask(message)), message) end
    exposure:close()
    assert.equal("ENDPOINT", (ask "get|b|"))
  end)
end)
