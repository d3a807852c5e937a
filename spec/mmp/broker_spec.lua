local mmp = require "m2m.mmp"
local process = require "spec.support.process"
local raw = require "spec.support.raw"
local support = require "spec.support"

describe("an MMP broker", function()
  local broker

  local function join(name, host, priority)
    local client = raw.connect(broker.address)
    client:send_packet(("1 1 |%s|%s|%s|"):format(priority or 1, host or "h", name))
    assert.equal("1 1 ||||", client:take_packet())
    return client
  end

  local function ask(client, text)
    client:send_packet(text)
    return client:take_packet()
  end

  before_each(function() broker = assert(mmp.broker { listen = "tcp://127.0.0.1:0" }) end)

  it("passes a SEND on with its sender's identity, and brings back the outcome", function()
    local a, b = join "a", join("b", "other", 2)
    a:send "\5\0\1id\xfe2\xfeother\xfeb\xfehello\xfe\xfeé\xfe\xff"
    assert.equal("\5\0\1id\xfe1\xfeh\xfea\xfehello\xfe\0\xfeé\xfe\xff", b:take(function(s) return s:match "^(.*\xff)()" end))
    b:send_packet "6 10 id|"
    assert.equal("6 10 id|", a:take_packet())
  end)

  it("gives DELIVERY if the target is unknown, leaves, is silent, or the packet outgrows the limit", function()
    local a, b, c = join(("a"):rep(100)), join "b", join "c"
    assert.equal("6 2 1|", ask(a, "5 1 1|2|h|b|x|"))
    assert.equal("6 2 2|", ask(a, ("5 1 2|1|h|b|%s|"):format(("x"):rep(4050))))
    a:send_packet "5 1 3|1|h|b|x|"
    a:send_packet "5 1 4|1|h|c|x|"
    b:take_packet()
    b:close()
    assert.equal("6 2 3|", a:take_packet())
    c:take_packet()
    support.advance(10.1)
    assert.equal("6 2 4|", a:take_packet())
    assert.equal("2 9 4|", ask(c, "6 1 4|"))
    assert.is_true(a:is_silent())
  end)

  it("substitutes an id that the target already has pending, and refuses one in flight", function()
    local a, b, target = join "a", join "b", join "t"
    a:send_packet "5 1 7|1|h|t|x|"
    assert.equal("5 1 7|1|h|a|x|", target:take_packet())
    b:send_packet "5 1 7|1|h|t|y|"
    local id = target:take_packet():match "^5 1 (.-)|1|h|b|y|$"
    assert.not_equal("7", id)
    assert.equal("2 9 7|", ask(a, "5 1 7|1|h|t|z|"))
    target:send_packet("6 6 " .. id .. "|")
    target:send_packet "6 1 7|"
    assert.same({ "6 1 7|", "6 6 7|" }, { a:take_packet(), b:take_packet() })
  end)

  it("broadcasts to all others that match, with the first error as the outcome", function()
    local a, b, c = join "a", join "b", join("c", "far")
    a:send_packet "5 2 1||||x|"
    assert.same({ "5 2 1|1|h|a|x|", "5 2 1|1|h|a|x|" }, { b:take_packet(), c:take_packet() })
    b:send_packet "6 5 1|"
    assert.is_true(a:is_silent())
    c:send_packet "6 1 1|"
    assert.equal("6 5 1|", a:take_packet())
    assert.equal("6 2 2|", ask(c, "5 2 2||far||x|"))
  end)

  it("answers queries, with the first to connect among several", function()
    local a = join("a", "h", 5)
    join "a"
    raw.connect(broker.address)
    assert.equal("7 1 2|||", ask(a, "7 1 |||"))
    assert.equal("7 2 5|h|a|", ask(a, "7 2 ||a|"))
    assert.equal("7 2 1|h|a|", ask(a, "7 2 1|h||"))
    assert.equal("7 3 ||z|", ask(a, "7 2 ||z|"))
  end)

  it("answers each kind of bad packet with its INVALID, and never answers one", function()
    local cases = {
      ["9 0"] = 1, ["5 3 1|1|h|a|x|"] = 3, ["4 1"] = 3, ["3 3"] = 3, ["7 3 ||a|"] = 3, ["5 1 1|1|h|a|"] = 5,
      ["4 0 x|"] = 5, ["6 1"] = 5, ["5 1 1|1||a|x|"] = 4, ["5 1 1|1|h|a||"] = 4, ["7 2 1|||"] = 4, ["6 1 id"] = 4,
      [("5 1 1|1|h|a|%s|"):format(("x"):rep(100000))] = 2, ["1 1 |1|h|again|"] = 7,
    }
    local count = 0
    for text, flaw in pairs(cases) do
      count = count + 1
      local client = join("c" .. count)
      client:send_packet "2 1 |"
      client:send_packet "2 99 a|b|"
      assert.equal(("2 %d |"):format(flaw), ask(client, text), text:sub(1, 30))
      assert.matches("^7 1", ask(client, "7 1 |||"))
    end
  end)

  it("wants INIT first, a free identity, and the token", function()
    join "a"
    local late = raw.connect(broker.address)
    assert.same({ "2 6 |", "2 7 |", "4 0" }, { ask(late, "7 1 |||"), ask(late, "1 1 |1|h|a|"), ask(late, "4 0") })
    broker = assert(mmp.broker { listen = "tcp://127.0.0.1:0", token = "secret" })
    for _, token in ipairs { "", "secre", "secretsecret" } do
      local client = raw.connect(broker.address)
      assert.same({ "2 6 |", "3 3" }, { ask(client, "1 1 " .. token .. "|1|h|a|"), client:take_packet() })
      assert.is_true(client:await_end())
    end
    assert.equal("1 1 ||||", ask(raw.connect(broker.address), "1 1 secret|1|h|a|"))
  end)

  it("drops a client for 10 invalid packets within 10 s", function()
    local a = join "a"
    for _ = 1, 9 do ask(a, "9 0") end
    support.advance(11)
    for _ = 1, 10 do assert.equal("2 1 |", ask(a, "9 0")) end
    assert.equal("3 2", a:take_packet())
    assert.is_true(a:await_end())
  end)

  it("sends SONAR after 30 s, and closes after 90 s of silence", function()
    local a = join "a"
    for _ = 1, 2 do
      support.advance(30.1)
      assert.equal("4 0", a:take_packet())
    end
    support.advance(30.1)
    assert.is_true(a:await_end())
  end)

  it("gives BUSY for a client that does not read, and serves the others", function()
    local a, stalled = join "a", join "s"
    stalled.handle:read_stop()
    for id = 1, 4000 do a:send_packet(("5 1 %d|1|h|s|%s|"):format(id, ("x"):rep(4000))) end
    assert.matches("^6 3 ", a:take_packet())
    assert.equal("7 1 3|||", ask(join "b", "7 1 |||"))
  end)

  it("passes on every outcome, any byte but the two terminators, and a packet of just 4096", function()
    local a, b, bytes = join "a", join "b", {}
    for byte = 0, 0xfd do bytes[#bytes + 1] = string.char(byte) end
    local message = table.concat(bytes):rep(17):sub(1, 4083)
    for outcome = 1, 10 do
      a:send("\5\0\0017\xfe1\xfeh\xfeb\xfe" .. message .. "\xfe\xff")
      assert.equal(message, b:take(mmp.decode).payloads[5])
      b:send_packet(("6 %d 7|"):format(outcome))
      assert.equal(("6 %d 7|"):format(outcome), a:take_packet())
    end
    assert.same({ "2 2 |", "2 3 |" }, { ask(a, ("5 1 7|1|h|b|%s|"):format(("x"):rep(4084))), ask(b, "6 11 7|") })
  end)

  it("never answers an INVALID, and closes at a CONTERM, before INIT too", function()
    for reason, client in ipairs { join "a", raw.connect(broker.address) } do
      for flaw = 1, 9 do client:send_packet(("2 %d %s"):format(flaw, flaw % 2 == 0 and "x|" or "")) end
      client:send_packet("3 " .. reason)
      assert.is_true(client:await_end() and client:is_silent())
    end
    join "a"
  end)

  it("answers a SONAR once a second, and does not count a late APPLICATION as spam", function()
    local a, b = join "a", join "b"
    support.freeze()
    assert.equal("4 0", ask(a, "4 0"))
    a:send_packet "4 0"
    assert.is_true(a:is_silent())
    for id = 1, 20 do a:send_packet(("5 1 %d|1|h|b|x|"):format(id)) end
    for _ = 1, 20 do b:take_packet() end
    support.advance(10.1)
    for id = 1, 20 do assert.equal(("2 9 %d|"):format(id), ask(b, ("6 1 %d|"):format(id))) end
    for _ = 1, 10 do ask(b, "6 1 unknown|") end
    assert.equal("3 2", b:take_packet())
  end)

  it("keeps to 1500 bytes and one message payload for version 1, and so does a client", function()
    broker = assert(mmp.broker { listen = "tcp://127.0.0.1:0", version = 1 })
    local a, long = join "a", join "long"
    assert.same({ "2 5 |", "2 2 |" }, { ask(a, "5 1 1|1|h|a|x|y|"), ask(a, ("5 1 1|1|h|a|%s|"):format(("x"):rep(1488))) })
    assert.equal("6 2 1|", ask(long, ("5 1 1|1|h|a|%s|"):format(("x"):rep(1487))))
    local client = assert(mmp.connect(broker.address, { name = "c", version = 1 }))
    client:on(mmp.hex "\xff\xab", function() end)
    assert.same({ true, "FFAB", "\xff\xab" }, { client:send("c", "FFAB"), mmp.hex "\xff\xab", mmp.unhex "fFaB" })
    support.fails("too_large", client:send("c", "x", "y"))
    support.fails("value", mmp.unhex "abc")
  end)

  it("spends bounded memory on clients that never read, never send FF or never send INIT", function()
    local function heap()
      collectgarbage()
      return collectgarbage "count"
    end
    local before, mute, endless, deaf, a = heap(), raw.connect(broker.address), join "e", join "d", join "a"
    deaf.handle:read_stop()
    local noise, queries = ("x"):rep(1 << 20), ("\7\0\2\0\xfe\0\xfe" .. ("n"):rep(4000) .. "\xfe\xff"):rep(250)
    for _ = 1, 30 do
      endless:send(noise)
      deaf:send(queries)
      assert.equal("7 1 3|||", ask(a, "7 1 |||"))
    end
    support.eventually(function() return endless.handle:get_write_queue_size() == 0 end)
    assert.is_true(heap() - before < 6000)
    for _ = 1, 3 do
      mute:send_packet "4 0"
      support.idle()
      support.advance(31)
    end
    assert.is_true(mute:await_end())
  end)

  it("neither stops nor spins when it runs out of descriptors", function()
    local child = process.start { "sh", "-c", 'ulimit -n 32; exec "$0" mmp broker --listen tcp://127.0.0.1:0', process.M2M }
    broker = { address = child:await("err", "listening on (%S+)\n") }
    local a, crowd = join "a", {}
    for i = 1, 60 do crowd[i] = raw.connect(broker.address) end
    assert.is_true(crowd[60]:await_end())
    local function state() return io.lines(("/proc/%d/stat"):format(child.pid))():match "%) (%a)" end
    for _ = 1, 20 do support.eventually(function() return state() == "S" end) end
    assert.equal("7 1 1|||", ask(a, "7 1 |||"))
    for _, client in ipairs(crowd) do client:close() end
    support.idle_with(child.pid)
    ask(a, "7 1 |||")
    join "b"
  end)

  it("says goodbye when it closes", function()
    local a = join "a"
    broker:close()
    assert.equal("3 1", a:take_packet())
    assert.is_true(a:await_end())
  end)
end)
