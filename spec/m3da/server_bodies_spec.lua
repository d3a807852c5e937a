local bysant = require "m2m.bysant"
local data = require "spec.support.data"
local fleets = require "spec.support.fleet"
local m3da = require "m2m.m3da"
local servers = require "spec.support.servers"
local support = require "spec.support"

local batch, NOW = servers.batch, 1800000000
local GOOD, LONG = { path = "p", body = { n = 1 } }, { path = ("p"):rep(5000), body = { n = 1 } }

local function refused_of(header)
  local list = {}
  for pair in header.refused:gmatch "...." do list[#list + 1] = ("%d.%d"):format(string.unpack(">I2I2", pair)) end
  return table.concat(list, " ")
end

servers.each(function(open, name)
  describe(name, function()
    after_each(support.take_log)

    it("keeps a list of one from a device that uses `batch`", function()
      local server = open()
      local ask = servers.device(server.tcp)
      for i, value in ipairs { { 7 }, { { 7 } }, { { a = { 7 } } } } do
        ask({ batch = batch(i) }, { { path = "p", body = { timestamp = NOW, n = value } } })
      end
      ask({ batch = batch(4) }, { { path = "p", body = { timestamp = { NOW + 1 }, n = { 8 } } } })
      servers.device(server.tcp)({}, { { path = "p", body = { timestamp = { NOW + 2 }, n = { 9 } } } })
      assert.same({ { 7 }, { { 7 } }, { { a = { 7 } } }, 8, 9 }, server.stored())
    end)

    it("names every Message that it cannot read, and counts no Response among them", function()
      local server, deep = open(), {}
      for _ = 1, 70 do deep = { deep } end
      local ask = servers.device(server.tcp)
      local payload = require("m2m.m3da.wire.envelope").encode_response { ticket = 1, status = 0 }
      for _, message in ipairs { GOOD, LONG, GOOD, { path = "p", body = { [LONG.path] = 1 } } } do
        payload = payload .. require("m2m.m3da.wire.envelope").encode_message(message)
      end
      payload = payload .. "\x61\x02p\x3b\x84\x02n" .. bysant.encode(deep, { max_depth = 100 })
      local header = ask({ batch = batch(1) }, payload)
      assert.same({ 400, "2.0 4.0 5.0", "a path is too long" }, { header.status, refused_of(header), header.reason })
      assert.same({ status = 400 }, (ask({}, payload)))
      assert.same({}, server.stored())
    end)

    it("keeps the list within what the device has room for", function()
      local server, many = open(), {}
      many[1] = GOOD
      for i = 2, 300 do many[i] = { path = "p", body = { [("k"):rep(1100)] = 1 } } end
      assert.equal(299 * 4, #servers.device(server.tcp)({ batch = batch(1) }, many).refused)
      local header = servers.device(server.tcp)({ batch = batch(1), max_size = 64 }, many)
      assert.is_true(#header.refused > 700 and #header.refused % 4 == 0 and #header.refused + #header.reason <= 800)
    end)
  end)
end)

describe("the fleet", function()
  after_each(support.take_log)

  it("names the rows and the Messages that are over its limits, with those that it cannot read", function()
    local fleet, huge = fleets.open { max_paths = 3 }, ("x"):rep(257 << 10)
    local ask, messages = servers.device(fleet.addresses[1]), {
      { path = "p", body = { timestamp = { NOW, NOW, NOW }, n = { 1, huge, 3 } } },
      { path = "wide", body = { a = 1, b = 1, c = 1 } }, { path = "q", body = { a = 1, b = 1 } },
      { path = "r", body = { timestamp = { NOW, NOW }, n = { 1, 2 } } }, GOOD,
    }
    local header = ask({ batch = batch(1) }, messages)
    assert.same({ "1.2 2.0 4.0", "the value of 'p.n' is over 262144 bytes" }, { refused_of(header), header.reason })
    messages[6] = LONG
    assert.equal("1.2 2.0 4.0 6.0", refused_of(ask({ batch = batch(2) }, messages)))
    assert.is_false(fleet:device "dev".has_data)
  end)

  it("cuts the list to fit a packet", function()
    local fleet, messages = fleets.open { max_paths = 1, listen = { "udp://127.0.0.1:0" } }, {}
    for i = 1, 400 do messages[i] = { path = "p" .. i, body = { n = 1 } } end
    local header, _, size = servers.device(fleet.addresses[1])({ batch = batch(1), m2m = 0 }, messages)
    assert.same({ true, "2.0 3.0 " }, { size <= 1200 and size > 1100, refused_of(header):sub(1, 8) })
  end)

  it("takes a column with no timestamp for separate values, unless the device has ever used `batch`", function()
    local fleet, column = fleets.open(), data.unhex "610b686f7573652e6e6f74733bc102766463637d02640000"
    local ask = servers.device(fleet.addresses[1])
    ask({}, column)
    assert.same({ 1, 2, 3 }, fleets.values(fleet, "dev", "house.nots.v"))
    assert.equal(3, fleet:latest "dev"[1].value)
    ask { batch = batch(1) }
    servers.device(fleet.addresses[1])({}, column)
    assert.same({ 1, 2, 3, { 1, 2, 3 } }, fleets.values(fleet, "dev", "house.nots.v"))
  end)
end)

describe("a lone false from a server's handler", function()
  for _, handler in ipairs { "on_message", "on_batch" } do
    it("accepts the data with a warning, for " .. handler, function()
      local server = assert(m3da.listen("tcp://127.0.0.1:0", { [handler] = function() return false end }))
      assert.equal(200, servers.device(server.address)({ batch = batch(1) }, 1).status)
      assert.matches("warn m3da: " .. handler .. " returned false, which accepts the data", support.take_log())
    end)
  end
end)
