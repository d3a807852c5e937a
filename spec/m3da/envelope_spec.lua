local body = require "m2m.m3da.wire.body"
local bysant = require "m2m.bysant"
local data = require "spec.support.data"
local envelope = require "m2m.m3da.wire.envelope"
local m3da = require "m2m.m3da"
local support = require "spec.support"

describe("an M3DA envelope", function()
  it("is the same bytes as a deployed server's reply", function()
    assert.equal("608407737461747573e0870183", data.hex(m3da.encode { header = { status = 200 } }))
  end)

  it("round-trips its Messages and Responses", function()
    local sent = {
      header = { id = "a" }, footer = {}, responses = { { ticket = 9, status = -1, data = "no" } },
      messages = { { path = "p", ticket = 7, body = { x = 1.5 } }, { path = "q", ticket = 0, body = { "a" } } },
    }
    local bytes = m3da.encode(sent)
    assert.same({ sent, #bytes + 1 }, { m3da.decode(bytes .. "more") })
    assert.equal("map", bysant.type(m3da.decode(bytes).messages[2].body))
  end)

  it("is found in a stream cut at every byte, for all recorded traffic", function()
    local exchanges = data.vectors "m3da-exchanges.jsonl"
    if not exchanges then return pending "the vectors are absent" end
    for _, exchange in ipairs(exchanges) do
      local decoder = envelope.decoder(envelope.limits {})
      for _, packet in ipairs(exchange.packets) do
        local bytes = data.unhex(packet.hex)
        for at = 1, #bytes do
          decoder:feed(bytes:sub(at, at))
          if (decoder:next() ~= nil) ~= (at == #bytes) then error(exchange.name .. " at " .. at) end
        end
      end
    end
  end)

  it("that is bad is refused with an offset", function()
    local cases = {
      ["61"] = "not an M3DA envelope at byte 0", ["6083"] = "input is cut short at byte 2",
      ["6002010183"] = "an envelope's header and footer must be maps, in the envelope at byte 0",
      ["608303610283"] = "input is cut short at byte 2 of the payload",
    }
    for digits, message in pairs(cases) do assert.equal(message, select(2, m3da.decode(data.unhex(digits)))) end
    support.raises("messages[1]: body.x: a function cannot be encoded", function()
      m3da.encode { messages = { { path = "p", body = { x = print } } } }
    end)
  end)

  it("never raises, however it is damaged", function()
    math.randomseed(12)
    for _ = 1, 5000 do
      local vector = bysant.object(math.random(3, 4), { 2, 1, { 3, 1, 2 } })
      local payload = envelope.encode_message { path = "a", body = { v = vector, w = data.random_value(1) } }
      local status = body.read({ header = {}, footer = {}, payload = data.mutate(payload) }, envelope.limits {})
      assert.truthy(status == nil or status == 400 or status == 451)
    end
  end)
end)

describe("a received body", function()
  local function read(sent, limits)
    local opened = { header = {}, footer = {}, payload = envelope.encode_message { path = ".a..b.", body = sent } }
    local status, problem = body.read(opened, envelope.limits(limits or {}))
    if status then return status, problem end
    assert.equal("a.b", opened.messages[1].path)
    return opened.messages[1].body
  end

  local function expand(class, ...)
    return read({ v = bysant.object(class, { ... }) }).v
  end

  it("has the specification's vectors expanded", function()
    assert.same({ 200, 210, 180, 200 }, expand(3, 1, 200, { 10, -30, 20 }))
    assert.same({ 200, 210, 180, 200 }, expand(3, 10, 20, { 1, -3, 2 }))
    assert.same({ 1233786300, 1233786420, 1233786720, 1233786900 }, expand(3, 60, 20563105, { 2, 5, 3 }))
    assert.same({ 143, 163, 183, 203, 224, 244, 264, 282, 302, 322, 342 }, expand(4, 20, 143, { 3, 1, 2, -2, 3 }))
    assert.same({ 21.8, 21.9 }, expand(3, 0.1, 218, { 1 }))
  end)

  it("is flat, with a list of one as its value and other shapes kept", function()
    local got = read { a = { b = { c = 1 }, [2] = 2 }, one = { 5 }, ["x..y"] = { 1, bysant.null }, e = bysant.map() }
    assert.same({ ["a.b.c"] = 1, ["a[2]"] = 2, one = 5, ["x.y"] = { 1, bysant.null }, e = {} }, got)
    assert.equal("map", bysant.type(got.e))
  end)

  it("is refused before a few bytes can grow into many", function()
    local function periodic(count) return bysant.object(4, { 1, 0, { count } }) end
    assert.same({ 400, "too many values" }, { read { v = periodic(math.maxinteger) } })
    assert.same({ 400, "too many values" }, { read({ v = periodic(60), w = periodic(60) }, { max_values = 100 }) })
    assert.equal(400, read { v = periodic(-1) })
    assert.equal(400, read { v = bysant.object(3, { 1, 0, { "x" } }) })
    local wide = {}
    for i = 1, 100 do wide["k" .. i] = i end
    assert.same({ 400, "keys are too long" }, { read({ [("k"):rep(900)] = wide }, { max_size = 5000 }) })
  end)
end)
