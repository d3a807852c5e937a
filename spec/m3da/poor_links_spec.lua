-- Delivery on links that are narrow, cut or dead, and to servers that refuse records or hang up on them.

local World = require "spec.support.poor_link"
local m2m = require "m2m"
local m3da = require "m2m.m3da"
local support = require "spec.support"

local function backlog(uplink, count, size)
  for n = 1, count do assert(uplink:push("p", { n = n, text = World.noise(size) })) end
end

local function sorted(numbers)
  table.sort(numbers)
  return numbers
end

describe("a backlog", function()
  for name, link in pairs {
    ["at 800 B/s"] = { rate = 800, delay = 0.3 },
    ["at 4 kB/s, cut every 10 s"] = { rate = 4000, delay = 0.3, lifetime = 10 },
    ["at 800 B/s, cut every 10 s"] = { rate = 800, delay = 0.1, lifetime = 10 },
    ["at 100 B/s"] = { rate = 100, delay = 1 },
  } do
    for _, password in ipairs { false, "secret" } do
      it(("drains once %s%s, and an alarm overtakes it"):format(name, password and ", with a password" or ""), function()
        local world = World.new(link)
        world:listen { credentials = password and { dev = { password = password } } or nil }
        local uplink = world:uplink { password = password or nil }
        backlog(uplink, 300, 200)
        local least = 300 * 200 / link.rate
        support.run_for(least / 3)
        assert(uplink:push("alarm", { n = 301 }, { policy = "now" }))
        assert.is_true(least / 3 + world:drain(uplink, 10 * least) < 2.5 * least)
        assert.is_true(world.arrived[301] - least / 3 < math.max(20, least / 8), world.arrived[301] - least / 3)
        assert.is_true(world.arrived[301] < world.arrived[300])
        assert.same(support.range(1, 301), sorted(world.numbers))
      end)
    end
  end

  it("drains to someone else's server on a link that is cut", function()
    local world = World.new { rate = 400, lifetime = 10 }
    world:foreign(function() return 200 end)
    local uplink = world:uplink()
    backlog(uplink, 100, 200)
    world:drain(uplink, 400)
    assert.equal(100, #require("m2m.base.check").sorted_keys(world.arrived))
  end)

  it("leaves in full batches on a quick link, and to a server that is only slow to answer", function()
    for _, delay in ipairs { 0, 10 } do
      local world, batches = World.new(), 0
      world.owner:call(m3da.listen, "tcp://127.0.0.1:44900", { on_batch = function()
        batches = batches + 1
        m2m.sleep(delay)
      end })
      local uplink <close> = world:uplink()
      backlog(uplink, 2000, 200)
      world:drain(uplink, 600)
      assert.is_true(batches <= (delay == 0 and 10 or 14), batches)
    end
  end)

  it("gets a record through that takes longer than the timeout, and a command too", function()
    local world, got = World.new { rate = 800 }, nil
    local server = world:listen()
    local uplink = world:uplink({}, m2m.tree { take = { command = function(args) got = #args.text end } })
    backlog(uplink, 1, 100000)
    world:drain(uplink, 600)
    local command = server:send("dev", "take", { text = World.noise(100000) })
    support.run_for(140)
    assert.same({ { 1 }, true, 100000 }, { world.numbers, command:wait(0), got })
  end)

  it("is not held up for good by a record that is too large for the time between cuts", function()
    local world = World.new { rate = 4000, lifetime = 10 }
    world:listen()
    local uplink = world:uplink()
    assert(uplink:push("p", { n = 0, text = World.noise(100000) }))
    backlog(uplink, 3, 10)
    world:drain(uplink, 1800)
    assert.same({ { 1, 2, 3 }, 1 }, { world.numbers, uplink:stats().set_aside })
  end)

  it("is not sent again after a lost reply", function()
    local world = World.new()
    world:listen()
    local uplink = world:uplink()
    support.run_for(1)
    world.relay.loses_replies = true
    backlog(uplink, 20, 200)
    support.run_for(1)
    local sent = world.relay.up
    world.relay.loses_replies = false
    world.relay:cut()
    world:drain(uplink, 10)
    assert.same({ support.range(1, 20), 20 }, { world.numbers, uplink:stats().accepted })
    assert.is_true(world.relay.up - sent < 100)
  end)

  it("is never cut anew for a server that only drops repeats", function()
    local world, ids = World.new(), {}
    world:foreign(function(messages, opened)
      if not messages[1] then return 200 end
      ids[opened.header.batch] = (ids[opened.header.batch] or 0) + 1
      return ids[opened.header.batch] > 8 and 200 or nil
    end, true)
    local uplink = world:uplink()
    backlog(uplink, 10, 10)
    world:drain(uplink, 600)
    assert.same({ 9 }, { select(2, next(ids)), (next(ids, (next(ids)))) })
  end)
end)

describe("records that get 400", function()
  local function push_mixed(uplink, count, bad)
    for n = 1, count do
      assert(uplink:push("p", { n = n, level = n * 7919 % 1000 }))
      if bad and n % 10 == 0 then assert(uplink:push(bad(n))) end
    end
  end

  local function cost(bad)
    local world = World.new()
    local fleet <close> = world:fleet { max_paths = 2 }
    local uplink <close> = world:uplink()
    push_mixed(uplink, 5000, bad)
    world:drain(uplink, 60)
    assert.same({ 5000, bad and 500 or 0 }, { uplink:stats().accepted, uplink:stats().set_aside })
    assert.equal(10000, fleet.counts.values)
    return world.relay.up + world.relay.down
  end

  it("are named by our server, and cost under three times the bytes", function()
    local clean, mixed = cost(), cost(function(n) return "other", { extra = n } end)
    assert.is_true(mixed < 3 * clean, mixed / clean)
    assert.matches("records are set aside in the outbox: the server refused it with status 400: .*paths", support.take_log())
  end)

  it("do not include rows that are over the server's max_values only together", function()
    local world = World.new()
    world:listen { max_values = 100 }
    local uplink = world:uplink()
    push_mixed(uplink, 200, function(n) return "other", { list = n == 100 and support.range(1, 101) or nil, x = 1 } end)
    world:drain(uplink, 600)
    assert.same({ 219, 1 }, { uplink:stats().accepted, uplink:stats().set_aside })
  end)

  it("are found by halving for another server, which does not start over each time", function()
    local world = World.new()
    world:foreign(function(messages)
      for _, message in ipairs(messages) do
        if message.path == "bad" then return 400 end
      end
      return 200
    end)
    local uplink = world:uplink()
    push_mixed(uplink, 1000, function(n) return "bad", { bad = n } end)
    world:drain(uplink, 3600)
    assert.same({ support.range(1, 1000), 100 }, { world.numbers, uplink:stats().set_aside })
    assert.is_true(world.requests < 1300 and world.relay.up < 100000, world.requests .. " " .. world.relay.up)
  end)

  it("stay in the outbox if the server names none that exists", function()
    local listener = require("spec.support.raw").listen()
    local uplink = assert(m3da.uplink(m2m.tree(), { server = listener.address, id = "dev" }))
    backlog(uplink, 2, 1)
    local server = listener.accept()
    local batch = server:take_envelope().header.batch
    server:send_envelope { header = { status = 400, batch = batch, refused = "\0\9\0\0\0\1\0\9\1" } }
    assert.same({ {}, 2 }, { server:take_envelope().messages, uplink:stats().queued })
  end)
end)

describe("a server that hangs up", function()
  it("on two fractional timestamps in a column gets them apart", function()
    local world = World.new()
    world:foreign(function(messages)
      for _, message in ipairs(messages) do
        local times = message.body.timestamp
        if type(times) == "table" and (times[1] % 1 ~= 0 or times[#times] % 1 ~= 0) then return nil end
      end
      return 200
    end)
    local uplink = world:uplink()
    for n = 1, 40 do assert(uplink:push("p", { n = n, timestamp = 1800000000.5 + n })) end
    world:drain(uplink, 120)
    assert.same({ support.range(1, 40), 0 }, { world.numbers, uplink:stats().set_aside })
  end)

  it("on one record has that set aside, and gets the rest", function()
    local world = World.new()
    world:foreign(function(messages)
      for _, message in ipairs(messages) do
        if message.body.fatal then return nil end
      end
      return 200
    end)
    local uplink = world:uplink()
    for n = 1, 500 do assert(uplink:push("p", { n = n ~= 333 and n or nil, fatal = n == 333 or nil })) end
    world:drain(uplink, 60)
    assert.same({ 499, 1 }, { #world.numbers, uplink:stats().set_aside })
    assert.matches("set aside in the outbox: the connection ends each time that it is sent", support.take_log())
  end)

  it("on one record has that set aside if it keeps marks too, and the batch is already small", function()
    local world = World.new()
    world:foreign(function(messages)
      for _, message in ipairs(messages) do
        if message.body.fatal then return nil end
      end
      return 200, { m2m = 1, marks = "" }
    end, true)
    local uplink = world:uplink()
    for n = 1, 30 do assert(uplink:push("p", { n = n ~= 20 and n or nil, fatal = n == 20 or nil })) end
    world:drain(uplink, 1800)
    assert.same({ 29, 1 }, { #world.numbers, uplink:stats().set_aside })
  end)

  for name, case in pairs {
    ["everything costs no record"] = { function() end, 0 },
    ["all data for a day costs few"] = { function(messages) return not messages[1] and 200 or nil end, 80 },
  } do
    it("on " .. name, function()
      local world = World.new()
      world:foreign(case[1])
      local uplink = world:uplink()
      backlog(uplink, 1000, 1)
      support.run_for(86400)
      assert.is_true(uplink:stats().set_aside <= case[2], uplink:stats().set_aside)
      assert.equal(1000, uplink:stats().queued + uplink:stats().set_aside)
    end)
  end
end)

describe("an idle device", function()
  -- An IPv4 and a TCP header with timestamps, on each request, each reply and the acknowledgement of that.
  local AROUND_SEGMENT = 52 * 1.5

  for _, password in ipairs { false, "secret" } do
    it("polls each 600 s, for under 60 kB a day" .. (password and ", with a password" or ""), function()
      local world = World.new()
      world:listen { credentials = password and { ["pump-station-117"] = { password = password } } or nil }
      world:uplink { id = "pump-station-117", password = password or nil }
      support.run_for(86400)
      local relay = world.relay
      assert.same({ 1, 144 }, { relay.connections, relay.segments // 2 - (password and 2 or 1) })
      assert.is_true(relay.up + relay.down + relay.segments * AROUND_SEGMENT < 60000)
    end)
  end

  it("drops a dead link within its keep-alive and a half, and connects again", function()
    local world = World.new()
    world:listen()
    local uplink = world:uplink { keepalive = 20 }
    support.run_for(1)
    world.relay.is_silent = true
    support.run_for(29.1)
    assert.same({ false, 1 }, { uplink:stats().connected, world.relay.connections })
    world.relay.is_silent = false
    support.run_for(15)
    assert.is_nil(uplink:stats().last_error)
  end)

  it("says nothing with keepalive = false, and is not dropped", function()
    local world = World.new()
    world:listen()
    local uplink = world:uplink { keepalive = false }
    support.run_for(86400)
    assert.same({ 2, true }, { world.relay.segments, uplink:stats().connected })
    support.raises("'keepalive' must be a number of seconds above 0, or false", function()
      m3da.uplink(m2m.tree(), { server = "tcp://a", id = "a", keepalive = true })
    end)
  end)
end)
