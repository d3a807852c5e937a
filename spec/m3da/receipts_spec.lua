local columns = require "m2m.m3da.wire.columns"
local envelope = require "m2m.m3da.wire.envelope"
local fleets = require "spec.support.fleet"
local m2m = require "m2m"
local m3da = require "m2m.m3da"
local marks = require "m2m.m3da.wire.marks"
local servers = require "spec.support.servers"
local support = require "spec.support"

local batch, NOW = servers.batch, 1800000000

local function rows(times, values)
  return { { path = "p", body = { timestamp = times, n = values } } }
end

servers.each(function(open, name)
  describe("the receipts of " .. name, function()
    local server, ask, socket

    before_each(function()
      server = open()
      ask, socket = servers.device(server.tcp)
    end)

    local function restart()
      server.restart()
      ask, socket = servers.device(server.tcp)
    end

    it("tell a repeat from other content, for the last 64 batches and across a restart", function()
      for n = 1, 79 do ask({ batch = batch(n) }, n) end
      restart()
      for n = 16, 79 do assert.same({ status = 200, batch = batch(n) }, (ask({ batch = batch(n) }, n))) end
      assert.same(support.range(1, 79), server.stored())
      assert.same({ status = 200, batch = batch(70), twin = true }, (ask({ batch = batch(70) }, 80)))
      assert.matches("dev sent other data under a batch id", support.take_log())
      for _, n in ipairs { 70, 80 } do assert.is_nil(ask({ batch = batch(70) }, n).twin) end
      assert.is_true(ask({ batch = batch(2) }, 81).twin)
      assert.same(support.range(1, 81), server.stored())
      support.take_log()
    end)

    it("know a batch whose early times were corrected, and not one that was taken at other times", function()
      for _, times in ipairs { { 5, 6 }, { NOW + 5, NOW + 6 } } do ask({ batch = batch(1) }, rows(times, { 1, 2 })) end
      assert.equal(2, #server.stored())
      for _, times in ipairs { { NOW, NOW + 1 }, { NOW, NOW + 2 } } do ask({ batch = batch(2) }, rows(times, { 1, 2 })) end
      assert.equal(6, #server.stored())
      support.take_log()
    end)

    it("know a batch that is packed anew", function()
      local records = {}
      for i = 1, 40 do
        records[i] = envelope.encode_message { path = "p", body = { timestamp = NOW + i, n = i / 10, s = "x", nan = 0 / 0 } }
      end
      assert.not_equal(columns.pack(records, true), columns.pack(records, false))
      for _, compact in ipairs { true, false } do
        assert.is_nil(ask({ batch = batch(1) }, columns.pack(records, compact)).twin)
      end
      assert.equal(40, #server.stored())
    end)

    it("store a very old count by UDP only when it comes twice, as no late copy does", function()
      ask = servers.device(server.udp)
      for n = 1, 90 do ask({ batch = batch(n) }, n) end
      for n = 1, 3 do assert.equal(503, ask({ batch = batch(n) }, n).status) end
      ask({ batch = batch(91) }, 91)
      local statuses = {}
      for i, count in ipairs { 3, 3, 4 } do statuses[i] = ask({ batch = batch(count) }, 89 + count).status end
      assert.same({ { 503, 200, 200 }, support.range(1, 93) }, { statuses, server.stored() })
      support.take_log()
    end)

    it("tell two devices that take turns, and not one that restarts with a batch open", function()
      for start = 1, 12 do
        for _, id in ipairs { batch(1, "e" .. start), batch(9, "e" .. start - 1), batch(2, "e" .. start) } do
          assert.is_nil(ask { batch = id }.twin)
        end
      end
      local told = {}
      for turn = 1, 8 do told[turn] = servers.device(server.tcp) { batch = batch(turn, "t" .. turn % 2) }.twin or false end
      assert.same({ false, false, false, false, false, true, true, true }, told)
      assert.matches("two devices seem to have the id dev", support.take_log())
    end)

    it("come with `m2m` in any reply to a request that has it", function()
      assert.same({ status = 200, batch = batch(1), m2m = 1 }, (ask { batch = batch(1), m2m = 0 }))
      assert.same({ status = 400, m2m = 1 }, (ask({ m2m = 0 }, "\x80")))
      assert.same({ status = 400, m2m = 1 }, (ask { id = "", m2m = 0 }))
      assert.is_nil(ask { batch = batch(2) }.m2m)
      support.take_log()
    end)

    it("keep the latest 16 marks with whole keys, and none of a repeat or a refusal", function()
      for n = 1, 17 do ask({ batch = batch(n), at = marks.pack({ ["epoc" .. n] = "a" }, batch(n)) }, n) end
      ask({ batch = batch(18), at = "\0015\1b" }, 18)
      ask({ batch = batch(17), at = "\0015\1c" }, 17)
      assert.equal(400, ask({ batch = batch(19), at = "\0015\1d\9" }, 19).status)
      restart()
      local map, keys = marks.unpack(ask { batch = batch(20), ask = "" }.marks)
      assert.same({ 16, "epoc5", "epoc17", "epoc2", "b" }, { #keys, keys[1], keys[2], keys[16], map.epoc5 })
      assert.same(support.range(1, 18), server.stored())
      assert.matches("its 'at' is malformed", support.take_log())
    end)

    it("keep the marks of Responses alone, which a late copy does not move back", function()
      for _, n in ipairs { 1, 2, 1 } do
        socket:send_envelope {
          header = { id = "dev", batch = batch(n), at = "\0011\1" .. n }, responses = { { ticket = n, status = 0 } },
        }
        socket:take_envelope()
      end
      assert.same({ epoc1 = "2" }, (marks.unpack(ask { batch = batch(3), ask = "" }.marks)))
    end)

    it("say whether a batch is stored, and keep the promise that one never will be", function()
      for n = 1, 90 do
        if n ~= 80 then ask({ batch = batch(n) }, n) end
      end
      local function has(id) return ask { batch = batch(1, "new"), ask = id }.has or false end
      assert.same({ true, true, false, false, false }, { has(batch(90)), has(batch(1)), has(batch(80)), has(batch(91)), has "" })
      restart()
      for _, n in ipairs { 80, 91 } do assert.equal(409, ask({ batch = batch(n), at = "\0011\1x" }, n).status) end
      assert.same({ status = 200, batch = batch(2), marks = "" }, (ask { batch = batch(2), ask = batch(91) }))
      assert.equal(89, #server.stored())
    end)

    it("keep a reply with marks inside a packet, and commands wait", function()
      local full = {}
      for i = 1, 16 do full[("%016d"):format(i)] = ("v"):rep(16) end
      ask({ batch = batch(1), at = marks.pack(full) }, 1)
      server.send("p", { text = ("x"):rep(900) })
      ask = servers.device(server.udp)
      local header, reply = ask { batch = batch(2), ask = batch(1), m2m = 0 }
      assert.same({ full, true, 0 }, { marks.unpack(header.marks), header.has, #reply.messages })
    end)
  end)
end)

describe("the answer to `ask`", function()
  it("waits for a handler, and counts a batch that it took in part", function()
    local server = assert(m3da.listen("tcp://127.0.0.1:0", { on_message = function(message)
      m2m.sleep(0.05)
      if message.body.n == 2 then return nil, "not now" end
    end }))
    local _, first = servers.device(server.address)
    first:send_envelope { header = { id = "dev", batch = batch(1) }, messages = rows({ NOW, NOW }, { 1, 2 }) }
    support.eventually(function() return server:connection_of "dev" end)
    assert.is_true(servers.device(server.address) { batch = batch(2), ask = batch(1) }.has)
    assert.matches("not now", support.take_log())
  end)

  it("loses its oldest marks to a small packet", function()
    local server = assert(m3da.listen("udp://127.0.0.1:0", { max_packet = 512, on_message = function() end }))
    local ask = servers.device(server.address)
    for n = 1, 16 do ask({ batch = batch(n), at = marks.pack { [("%016d"):format(n)] = ("v"):rep(16) } }, n) end
    local header, _, size = ask { batch = batch(17), ask = batch(16), m2m = 0 }
    local keys = select(2, marks.unpack(header.marks))
    assert.same({ true, true, 12, 16 }, { size <= 512, header.has, #keys, tonumber(keys[1]) })
  end)
end)

describe("a batch's digest", function()
  it("is the same with shortcuts", function()
    local count = 0
    local server = assert(m3da.listen("tcp://127.0.0.1:0", {
      shortcuts = { version = 1, paths = { "p" }, keys = { "n" } }, on_message = function() count = count + 1 end,
    }))
    local ask = servers.device(server.address)
    ask({ batch = batch(1) }, { { path = "p", body = { n = 1, [2] = 2, [12345] = 3 } } })
    ask({ batch = batch(1), smv = 1 }, { { path = 1, body = { 1, ["[2]"] = 2, ["[12345]"] = 3 } } })
    assert.equal(1, count)
  end)

  it("never changes, since databases hold it, and differs for each difference", function()
    local digest, seen = require("m2m.m3da.server.receipts").digest, {}
    local values = { 0, 1, 0.5, 1 << 60, (1 << 60) + 1, "", "1", "\0", true, false, {}, { 1 }, { 1, 2 }, { 2, 1 }, { { 1 } } }
    for _, value in ipairs(values) do
      local bytes = digest { { path = "p", ticket = 0, body = { n = value } } }
      assert.is_nil(seen[bytes])
      seen[bytes] = true
    end
    local sample = digest { { path = "p", ticket = 7, body = { timestamp = { 5, NOW }, n = values } } }
    assert.equal("D56043EE632C3AA5E2CB0100", require("m2m.base.text").hex(sample))
  end)
end)

describe("a fleet database of format 1", function()
  it("takes the counts that it had accepted for repeats, whatever they hold", function()
    local schema, db = require "m2m.fleet.store.sqlite.schema", support.folder() .. "/fleet.db"
    local file = assert(require("m2m.sys.sqlite").open(db))
    assert(require("m2m.state.migration").run(file, schema, 0, 1))
    assert(file:run("INSERT INTO devices (name, ticket, epochs) VALUES (?, 1, ?)", "dev", batch(5) .. ("\xff"):rep(8)))
    file:close()
    local fleet = fleets.open { db = db }
    local ask = servers.device(fleet.addresses[1])
    assert.is_true(ask { batch = batch(9), ask = batch(5) }.has)
    ask { batch = batch(10), ask = batch(7) }
    fleet:close()
    fleet = fleets.open { db = db }
    ask = servers.device(fleet.addresses[1])
    for _, n in ipairs { 5, 6, 4, 6 } do assert.equal(200, ask({ batch = batch(n) }, n).status) end
    assert.same({ 6 }, fleets.values(fleet, "dev", "p.n"))
  end)
end)
