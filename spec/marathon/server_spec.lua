local core = require "m2m.core"
local m2m = require "m2m"
local marathon = require "m2m.marathon"
local raw = require "spec.support.raw"
local support = require "spec.support"

local function with_crc(text)
  return text .. string.pack("<I2", core.marathon.crc16(text))
end

describe("a MarathonTP server", function()
  local tree, server, peer

  --- Leaves get the indexes from 100 up.
  local function serve(leaves, options)
    options = options or {}
    tree, options.exchange, options.listen = m2m.tree(), {}, options.listen or "udp://127.0.0.1:0"
    for i, leaf in ipairs(leaves) do
      options.exchange[99 + i] = "v" .. 99 + i
      tree:define("v" .. 99 + i, leaf)
    end
    server, peer = assert(marathon.serve(tree, options)), raw.udp()
  end

  local function ask(text)
    return peer:ask(text, server.address)
  end

  it("answers the specification's examples, in the request's version and form", function()
    serve { { type = "f32", value = 84.83 }, { type = "f64", value = 8.936e10 } }
    assert.equal("{1.1:A:25693:1:0:Si:84.83:0:Do:8.936E+10}", ask "{1.1:R:25693:1:100:101}")
    assert.equal("{1.0:A:25693:1:0:Si:84.83:1:Nil:0}", ask "{1.0:R:25693:1:100:102}\r\n")
    assert.equal(with_crc "{1.1:A:7:1:0:Bo:True}", ask(with_crc "{1.1:R:7:1:0}"))
    assert.equal("{1.1:A:25693:2:2:2}", ask "{1.1:R:25693:2:0:25.6:1:8.15698563}")
    assert.equal("{1.1:A:1:1:3:Nil:0:3:Nil:0:3:Nil:0}", ask "{1.1:R:1:1:65536:-1:99999999999999999999}")
  end)

  it("writes and reads every type, stored or through handlers", function()
    local cases = {
      { "bool", "tRUE", "Bo:True" }, { "u8", "255", "By:255" }, { "i16", " -32768 ", "Sh:-32768" },
      { "u16", "+65535", "USh:65535" }, { "i32", "2,5e3", "In:2500" }, { "f32", "84,83", "Si:84.83" },
      { "i64", "9007199254740993", "Lo:9007199254740993" }, { "f32", "7.038531e-26", "Si:7.038531E-26" },
      { "f64", "0.30000000000000004", "Do:0.30000000000000004" }, { "string", "été 5", "St:été 5" },
      { "string", "", "St:" }, { "i8", "-128", "Sh:-128" }, { "u32", "4294967295", "Lo:4294967295" },
    }
    for _, case in ipairs(cases) do
      local held
      serve {
        { type = case[1], writable = true },
        { type = case[1], writable = true, get = function() return held end, set = function(v) held = v end },
      }
      assert.equal("{1.1:A:1:2:0:0}", ask(("{1.1:R:1:2:100:%s:101:%s}"):format(case[2], case[2])))
      assert.equal(("{1.1:A:2:1:0:%s:0:%s}"):format(case[3], case[3]), ask "{1.1:R:2:1:100:101}")
    end
  end)

  it("refuses a bad write with code 2, and lets the others go ahead", function()
    serve {
      { type = "u8", value = 5, writable = true, max = 200 }, { value = 1 },
      { value = 1, writable = true, set = function() return nil, "no" end }, { value = "", writable = true },
    }
    assert.equal("{1.1:A:1:2:2:2:2:2:2:2:2:1:3:0}",
      ask "{1.1:R:1:2:100:2.5:100:256:100:201:101:2:102:2:103:\xff:10:0:104:1:70000:1:103:ok}")
    assert.same({ v100 = 5, v101 = 1, v102 = 1, v103 = "ok" }, tree:get "")
  end)

  it("gives 2:Nil:0 for what cannot be read or carried, and logs why", function()
    serve { 0 / 0, "a:b", "\xff", { type = "u8" }, { get = function() error "no sensor" end }, ("x"):rep(1500) }
    assert.equal("{1.1:A:1:1" .. (":2:Nil:0"):rep(6) .. ":0:Bo:True}", ask "{1.1:R:1:1:100:101:102:103:104:105:0}")
    assert.matches("index 100.*NaN.*index 101.*colon.*UTF%-8.*no value.*no sensor", support.take_log())
    tree:set("v101", "ab")
    assert.equal("{1.1:A:2:1:0:St:ab}", ask "{1.1:R:2:1:101}")
  end)

  it("drops what is malformed, counts it, and serves on", function()
    serve {}
    local bad = {
      "", "hello", "{1.1:R:1:1:0", "{1.1:R:1:1:0}xx", "{1.1:A:1:1:0}", "{1.1:R:1:9:0}", "{1.1:R:1:1}",
      "{1.1:R:1:1:x}", "{1.1:R:1:2:100}", "{1.1:R:1:1" .. (":0"):rep(11) .. "}", "{1.0:R:1:3:2:3}",
      "{1.1:R:1:1:" .. ("0"):rep(9000) .. "}",
    }
    for _, bytes in ipairs(bad) do peer:send(bytes, server.address) end
    assert.is_true(peer:is_silent())
    assert.equal("{1.1:A:2:1:0:In:0:0:In:13:0:In:12}", ask "{1.1:R:2:1:10:11:12}")
    assert.equal(10, #support.logged)
  end)

  it("answers stored values without running any Lua for them", function()
    serve { 1 }
    tree:set("v100", 2)
    server.device.serve = error
    for tns = 1, 100 do peer:send(("{1.1:R:%d:1:100:1}"):format(tns), server.address) end
    for tns = 1, 100 do assert.equal(("{1.1:A:%d:1:0:Lo:2:0:St:}"):format(tns), (peer:receive())) end
  end)

  it("lets a handler wait without delaying others, and tells it the caller", function()
    local seen
    serve { { get = function(caller)
      seen = caller
      m2m.sleep(5)
      return 1
    end } }
    peer:send("{1.1:R:1:1:100}", server.address)
    assert.equal("{1.1:A:2:1:0:Bo:True}", ask "{1.1:R:2:1:0}")
    support.advance(5)
    assert.equal("{1.1:A:1:1:0:Lo:1}", (peer:receive()))
    assert.same({ protocol = "marathon", peer = peer.address, authenticated = false }, seen)
  end)

  it("runs a write that is sent again only once", function()
    local runs = 0
    serve { { value = 0, writable = true, set = function()
      runs = runs + 1
      m2m.sleep(0.02)
    end } }
    peer:send("{1.1:R:1:2:100:1}", server.address)
    assert.equal("{1.1:A:1:2:0}", ask "{1.1:R:1:2:100:1}")
    assert.equal("{1.1:A:2:2:0}", ask "{1.1:R:2:2:100:2}")
    assert.equal(with_crc "{1.1:A:1:2:0}", ask(with_crc "{1.1:R:1:2:100:1}"))
    assert.same({ 2, 2 }, { runs, tree:get "v100" })
    support.advance(31)
    ask "{1.1:R:1:2:100:1}"
    assert.equal(3, runs)
  end)

  it("remembers a write for as long as its handler runs, and from its answer on", function()
    local runs = 0
    serve { { value = 0, writable = true, set = function()
      runs = runs + 1
      m2m.sleep(50)
    end } }
    for _ = 1, 4 do
      peer:send("{1.1:R:1:2:100:1}", server.address)
      support.idle()
      support.advance(19)
    end
    assert.equal(1, runs)
  end)

  it("can require the CRC", function()
    serve({}, { crc = true })
    peer:send("{1.1:R:1:1:0}", server.address)
    assert.equal(with_crc "{1.1:A:2:1:0:Bo:True}", ask(with_crc "{1.1:R:2:1:0}"))
  end)

  it("with a password answers nothing in the clear but discovery", function()
    serve({ 42 }, { password = "secret", identifier = "abc" })
    local options = { password = "secret" }
    local answer = ask(marathon.encode({ kind = "R", tns = 1, command = 1, fields = { "100" } }, options))
    assert.same({ "0", "Lo", "42" }, marathon.decode(answer, options).fields)
    assert.equal("{1.1:A:2:3:0:St:abc:0:By:1}", ask "{1.1:R:2:3:2:3}")
    for _, bytes in ipairs { "{1.1:R:3:1:100}", with_crc "{1.1:R:3:1:100     }", "{1.1:R:3:3:100}" } do
      peer:send(bytes, server.address)
    end
    assert.is_true(peer:is_silent())
    assert.matches("did not encrypt", support.take_log())
  end)

  it("answers from the address that was asked", function()
    serve({ { get = function() return 1 end } }, { listen = "udp://0.0.0.0:0" })
    local asked = "udp://127.0.0.9:" .. server.address:match "%d+$"
    for _, index in ipairs { 0, 100 } do
      peer:send(("{1.1:R:1:1:%d}"):format(index), asked)
      assert.equal(asked, select(2, peer:receive()))
    end
  end)

  it("serves paths under a mount", function()
    local store = { level = 1.5 }
    tree, peer = m2m.tree(), raw.udp()
    tree:mount("m", { get = function(path) return store[path] end, set = function(path, v) store[path] = v end })
    server = assert(marathon.serve(tree, { listen = "udp://127.0.0.1:0", exchange = { [100] = "m.level" } }))
    assert.equal("{1.1:A:1:2:0}", ask "{1.1:R:1:2:100:2,50}")
    assert.equal("{1.1:A:2:1:0:Do:2.5}", ask "{1.1:R:2:1:100}")
  end)

  it("takes a leaf written in place, and escapes strings for an entry that asks", function()
    local written
    tree, peer = m2m.tree { url = { value = "a:b{%}\xff ", writable = true } }, raw.udp()
    server = assert(marathon.serve(tree, { listen = "udp://127.0.0.1:0", exchange = {
      [100] = { path = "url", escape = true }, [101] = "url",
      [102] = { type = "u8", writable = true, get = function() return 7 end, set = function(v) written = v end },
    } }))
    assert.equal("{1.1:A:1:1:0:St:a%3Ab%7B%25%7D%FF%20:2:Nil:0:0:By:7}", ask "{1.1:R:1:1:100:101:102}")
    assert.equal("{1.1:A:2:2:0:0}", ask "{1.1:R:2:2:100:x%3ay%:102:9}")
    assert.same({ { url = "x:y%" }, 9 }, { tree:get "", written })
  end)

  it("has the reserved indexes, with the timing writable only if the script says so", function()
    serve({}, { serial = "B-17", identifier = "id" })
    assert.equal("{1.1:A:1:1:0:Bo:True:0:St:B-17:0:St:id:0:By:0:1:Nil:0:0:USh:30000:0:By:3:0:USh:3000:1:Nil:0}",
      ask "{1.1:R:1:1:0:1:2:3:4:15:16:17:99}")
    assert.equal("{1.1:A:2:2:2:2:2}", ask "{1.1:R:2:2:15:5000:16:1:17:2000}")
    server = assert(marathon.serve(tree, {
      listen = "udp://127.0.0.1:0", exchange = { [16] = { value = 5 }, [17] = { writable = true } },
    }))
    assert.equal("{1.1:A:3:2:2:0:2}", ask "{1.1:R:3:2:16:1:17:1000:17:999}")
    assert.equal("{1.1:A:4:1:0:By:5:0:USh:1000}", ask "{1.1:R:4:1:16:17}")
  end)

  it("keeps live counters, which wrap to 0", function()
    serve { { value = 0, writable = true } }
    support.freeze()
    for _ = 1, 3 do ask "{1.1:R:1:2:100:1}" end
    support.advance(1)
    assert.equal("{1.1:A:2:1:0:In:3:0:In:4:0:In:0:0:In:2:0:USh:3}", ask "{1.1:R:2:1:10:11:12:13:14}")
    support.advance(2)
    server.device.responder:count("received", 0x7fffffff - 5)
    assert.equal("{1.1:A:3:1:0:In:2147483647:0:USh:0}", ask "{1.1:R:3:1:11:14}")
    assert.equal("{1.1:A:4:1:0:In:0}", ask "{1.1:R:4:1:11}")
  end)

  it("reads a frame of 8 KiB, and keeps what it sends within max_frame", function()
    serve({ { value = "", writable = true }, ("x"):rep(100) }, { max_frame = 128 })
    assert.equal("{1.1:A:1:2:0}", ask("{1.1:R:1:2:100:" .. ("y"):rep(8176) .. "}"))
    assert.equal("{1.1:A:2:1:2:Nil:0:0:St:" .. ("x"):rep(100) .. "}", ask "{1.1:R:2:1:100:101}")
    assert.equal("{1.1:A:3:1:2:Nil:0:0:Bo:True:0:Bo:True}", ask "{1.1:R:3:1:101:0:0}")
  end)

  it("frees its port when it is closed", function()
    serve {}
    server:close()
    server:close()
    assert(marathon.serve(tree, { listen = server.address }))
  end)

  it("answers a write whose handler closes it from a timer", function()
    serve { { value = 0, writable = true, set = function() m2m.after(0, function() server:close() end) end } }
    assert.equal("{1.1:A:1:2:0}", ask "{1.1:R:1:2:100:1}")
    support.eventually(function() return marathon.serve(tree, { listen = server.address }) end)
  end)

  it("names the mistake in its options", function()
    tree = m2m.tree { ["boiler.setpoint"] = 1 }
    local mistakes = {
      ["did you mean 'boiler.setpoint'?"] = { exchange = { [100] = "boiler.setpont" } },
      ["'boiler' is not a variable"] = { exchange = { [100] = "boiler" } },
      ["integers from 100 to 65535"] = { exchange = { "boiler.setpoint" } },
      ["did you mean 'listen'?"] = { lisen = "" }, ["must start with udp://"] = { listen = "tcp://x" },
      ["an address or a list of them"] = { listen = { "udp://127.0.0.1:0", password = "misplaced" } },
      ["'password' must be a string of 1 to 16 bytes, got a string of 17"] = { password = ("x"):rep(17) },
    }
    for text, options in pairs(mistakes) do support.raises(text, function() marathon.serve(tree, options) end) end
    local frame = { kind = "R", tns = 1, command = 1 }
    support.raises("cannot be false with a password", function() marathon.encode(frame, { password = "k", crc = false }) end)
  end)
end)
