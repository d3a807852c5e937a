local body = require "m2m.m3da.wire.body"
local bysant = require "m2m.bysant"
local columns = require "m2m.m3da.wire.columns"
local data = require "spec.support.data"
local envelope = require "m2m.m3da.wire.envelope"
local m2m = require "m2m"
local m3da = require "m2m.m3da"
local raw = require "spec.support.raw"
local rounding = require "m2m.uplink.precision"

require "spec.support"

local function column_of(count, value_at)
  local column = {}
  for i = 1, count do column[i] = value_at(i, column[i - 1]) end
  return column
end

describe("columns", function()
  local function round(given, precision)
    local record = require("m2m.base.check").merge(given)
    rounding.apply(record, precision)
    return record
  end

  --- Gives the column's bytes, after checking that it comes back exactly.
  local function pack(values, compact)
    local records = column_of(#values, function(i)
      return envelope.encode_message { path = "p", body = { timestamp = 0, v = values[i] } }
    end)
    local opened = { header = {}, footer = {}, payload = columns.pack(records, compact) }
    assert.is_nil(body.read(opened, envelope.limits {}))
    assert.equal(data.describe(values), data.describe(opened.messages[1].body.v))
    local chosen = require("m2m.core").bysant.column(values, compact)
    return data.hex(bysant.encode(chosen or values))
  end

  it("take the smallest form that is exact", function()
    assert.equal("6476c42d06a2a0a19da2", pack { 143, 163, 183, 203, 224, 244, 264, 282, 302, 322, 342 })
    assert.matches("^639e", pack(column_of(20, function(i, last) return (last or 1233786300) + 60 * (i % 7) end)))
    assert.matches("^3902", pack { 90, -90, 80, -70 })
    local tenths = column_of(30, function(i) return (218 + i * i % 11) / 10 end)
    assert.matches("^63ff3fb999999999999a", pack(tenths, true))
    assert.matches("^3f3d04", pack(column_of(12, function(i) return string.unpack("f", string.pack("f", i * i / 7)) end), true))
    assert.matches("^64", pack(column_of(30, function() return math.pi end), true))
  end)

  it("keep to what the Java server reads, unless compact", function()
    for _, make in ipairs { function(i) return i / 10 end, function(i) return i * i / 7 end, data.random_integer } do
      assert.matches("^3[4f]4f[012ef]", (pack(column_of(30, make)):gsub("^344f..", "344f0")))
    end
  end)

  it("come back exactly, and never larger than a list, whatever they hold", function()
    math.randomseed(15)
    local makers = {
      data.random_integer, function() return data.random_value(0) end, function() return math.random(-9, 9) / 20 end,
      function(_, last) return (last or math.maxinteger - 99) + math.random(0, 1) end,
      function(_, last) return (last or 0.1) + 0.1 end, function() return math.random(2) == 1 and 0.0 or -0.0 end,
      function(_, last) return (last or 0) + (math.random(9) == 1 and math.random(-5, 5) or 60) end,
      function() return math.random(-9, 9) * 1e300 end, function() return math.random(5) * 1.0 end,
    }
    for i = 1, 2000 do
      local values = column_of(math.random(2, 40), makers[i % #makers + 1])
      assert.is_true(#pack(values, i % 2 == 0) <= 2 * #bysant.encode(values))
    end
  end)

  it("are rounded to nearest by a precision, with no error adding up", function()
    local cases = {
      { 21.849, 0.1, 21.8 }, { 0.7499, 0.05, 0.75 }, { 1.0, 0.3, 0.9 }, { 1233786292, 60, 1233786300 }, { -1.6, 1, -2 },
    }
    for _, case in ipairs(cases) do
      assert.equal(data.describe(case[3]), data.describe(round({ v = case[1] }, case[2]).v))
    end
    assert.same({ math.huge, "x", { 0.1, "x" }, false }, round({ math.huge, "x", { 0.12, "x" }, false }, 0.1))
  end)

  it("are rounded inside maps and lists too, where integers stay integers", function()
    local nested = { a = { b = 1.234, c = 5.678 }, list = { 1, 2.26 }, timestamp = 0.123 }
    local rounded = round(nested, 0.1)
    assert.same({ a = { b = 1.2, c = 5.7 }, list = { 1, 2.3 }, timestamp = 0.123 }, rounded)
    assert.equal("integer", math.type(rounded.list[1]))
    assert.same({ b = 1.2, c = 5.678 }, round(nested, { ["a.b"] = 0.1 }).a)
    assert.same({ b = 1, c = 6 }, round(nested, { a = 1 }).a)
  end)
end)

describe("rows", function()
  local function deliver(options, server_options)
    local got = {}
    server_options.on_message = function(message) got[#got + 1] = { message.path, message.body } end
    local server <close> = assert(m3da.listen("tcp://127.0.0.1:0", server_options))
    local uplink <close> = assert(m3da.uplink(m2m.tree(), { server = server.address, id = "d", compact = true }))
    for n = 1, 3 do
      uplink:push("a", { timestamp = n, v = n + 0.04, count = n }, options)
      uplink:push("b", { timestamp = n, [n == 2 and "x" or "y"] = true })
    end
    assert(uplink:flush(10))
    return got
  end

  it("of one path and keys travel as columns, and each path's stay in order", function()
    assert.same({
      { "a", { timestamp = { 1, 2, 3 }, v = { 1, 2, 3 }, count = { 1, 2, 3 } } },
      { "b", { timestamp = 1, y = true } }, { "b", { timestamp = 2, x = true } }, { "b", { timestamp = 3, y = true } },
    }, deliver({ precision = 0.1 }, { rows = false }))
  end)

  it("reach the script as they were pushed", function()
    local got = deliver({ precision = { count = 2 } }, {})
    assert.same({ 6, { "a", { timestamp = 3, v = 3.04, count = 4 } } }, { #got, got[3] })
  end)
end)

describe("shortcuts", function()
  local V1 = {
    version = 1, paths = { [0] = "boiler" }, keys = { [0] = "t", "timestamp" }, envelope = { [0] = "id", "status", "batch" },
  }
  local V2 = { version = 2, paths = { [0] = "pump" }, keys = { [0] = "rpm", "[2]" } }

  it("stand for paths and keys, and for header names once the server has taken the map", function()
    local listener = raw.listen()
    local uplink = assert(m3da.uplink(m2m.tree(), { server = listener.address, id = "d", shortcuts = V1 }))
    uplink:push("boiler", { t = 1, timestamp = 2, other = 3, [1] = 4 })
    local server = listener.accept()
    local first = server:take_envelope()
    assert.same({ 1, "d", 0, { [0] = 1, 2, other = 3, ["[1]"] = 4 } },
      { first.header.smv, first.header.id, first.messages[1].path, first.messages[1].body })
    server:send_envelope { header = { smv = 1, [1] = 200, [2] = first.header.batch } }
    uplink:push("boiler", {})
    local second = server:take_envelope()
    assert.same({ "d", 12 }, { second.header[0], #second.header[2] })
  end)

  it("are read from a file at once, however much space a line has", function()
    local space = (" \t"):rep(100000)
    local map = require("m2m.m3da.wire.shortcuts_file").parse(("version 1\nenvelope {\n0 id # a\n}"):gsub(" ", space), "f")
    assert.same({ 1, { [0] = "id" } }, { map.version, map.envelope })
  end)

  it("are read by a server in several versions at once, and an unknown one gets 451", function()
    local got = {}
    local server = assert(m3da.listen("tcp://127.0.0.1:0", {
      shortcuts = { V1, V2 }, on_message = function(message) got[#got + 1] = { message.path, message.body } end,
    }))
    local device = raw.connect(server.address)
    local function status(header, path, sent)
      device:send_envelope { header = header, messages = { { path = path, body = sent } } }
      return device:take_envelope().header.status
    end
    assert.same({ 200, 200, 451, 451, 451 }, {
      status({ smv = 1, [0] = "d" }, 0, { [0] = 5 }), status({ smv = 2, id = "d" }, 0, { [0] = 6, 7 }),
      status({ smv = 3, id = "d" }, "p"), status({ smv = 1, id = "d" }, 9), (status({ id = "d" }, 0)),
    })
    assert.same({ { "boiler", { t = 5 } }, { "pump", { rpm = 6, [2] = 7 } } }, got)
  end)

  it("are dropped after 451, on any transport, with or without a password", function()
    for _, scheme in ipairs { "tcp", "udp" } do
      for _, case in ipairs { { V1 }, { V2 }, { V1, "secret" }, { V2, "secret" } } do
        local got = {}
        local server <close> = assert(m3da.listen(scheme .. "://127.0.0.1:0", {
          shortcuts = case[1], credentials = case[2] and { d = case[2] },
          on_message = function(message) got[#got + 1] = message.path .. message.body.t end,
        }))
        local uplink <close> = assert(m3da.uplink(m2m.tree(),
          { server = server.address, id = "d", shortcuts = V1, password = case[2] }))
        for t = 1, 3 do assert(uplink:push("boiler", { t = t }) and uplink:flush(4)) end
        assert.same({ "boiler1", "boiler2", "boiler3" }, got)
      end
    end
  end)
end)

describe("a payload", function()
  it("has no empty path and no nested map, and its receiver sees the same", function()
    local wire = require "m2m.m3da.wire.envelope"
    local record = wire.encode_message { path = "", body = { level = 1, a = { b = { c = 2 } }, timestamp = 5 } }
    local opened = { header = {}, footer = {}, payload = (require("m2m.m3da.wire.columns").pack { record }) }
    local flat = { level = 1, ["a.b.c"] = 2, timestamp = 5 }
    assert(wire.read_payload(opened, wire.limits {}))
    assert.same({ path = ".", ticket = 0, body = flat }, opened.messages[1])
    assert.is_nil(require("m2m.m3da.wire.body").read(opened, wire.limits {}))
    assert.same({ "", flat }, { opened.messages[1].path, opened.messages[1].body })
  end)
end)
