local bysant = require "m2m.bysant"
local data = require "spec.support.data"
local fleets = require "spec.support.fleet"
local m2m = require "m2m"
local sqlite = require "m2m.sys.sqlite"
local support = require "spec.support"

local NOW = 1700000000

describe("a fleet's history", function()
  local fleet, db

  local function post(body, id, path, batch)
    return fleets.post(fleet, id or "dev", { { path = path or "m", body = body } }, batch).header.status
  end

  local function reopen(options)
    fleet:close()
    options.db = db
    fleet = fleets.open(options)
  end

  local function rows_in(name)
    local handle = assert(sqlite.open(db, true))
    local count = assert(handle:run("SELECT count(*) FROM " .. name))[1][1]
    handle:close()
    return count
  end

  before_each(function()
    support.freeze()
    support.set_wall(NOW)
    db = support.folder() .. "/fleet.db"
    fleet = fleets.open { db = db }
  end)

  it("gives back every kind of value exactly, under any id and path", function()
    local id, body = "'; --\0\255", {
      big = (1 << 53) + 1, least = math.mininteger, sum = 0.1 + 0.2, one = 1.0, zero = -0.0, nan = 0 / 0, far = -1 / 0,
      bytes = "\255\0", digits = "12", empty = "", no = false, null = m2m.null, map = bysant.map(), list = bysant.list(),
      holes = { 1, m2m.null, 3 },
    }
    assert.equal(200, fleets.post(fleet, id, { { path = "\254%", body = body } }, "an epoch\0\0\0\1").header.status)
    reopen {}
    local got = {}
    for _, entry in ipairs(assert(fleet:latest(id))) do got[entry.path:match "^\254%%%.(.*)"] = entry.value end
    assert.equal(data.describe(body), data.describe(got))
  end)

  it("keeps two values of one time, and takes the latest by time", function()
    for i, time in ipairs { 50, 70, 70, 60.5 } do post { timestamp = time, v = i } end
    assert.same({ { path = "m.v", time = 70, value = 3 } }, fleet:latest "dev")
    assert.same({ 1, 4, 2, 3 }, fleets.values(fleet, "dev", "m.v"))
  end)

  it("pairs the columns that are as long as the timestamps, and keeps the others whole", function()
    post { timestamps = { 10, 20, 30 }, a = { 1, 2, 3 }, b = { 4, 5 }, c = 6 }
    assert.same({ { time = 10, value = 1 }, { time = 20, value = 2 }, { time = 30, value = 3 } }, fleet:history("dev", "m.a"))
    assert.same({
      { path = "m.a", time = 30, value = 3 }, { path = "m.b", time = NOW, value = { 4, 5 } },
      { path = "m.c", time = NOW, value = 6 },
    }, fleet:latest "dev")
  end)

  it("gives the time of arrival for an odd timestamp, and keeps that as a value", function()
    post { timestamp = { 5, 0 / 0, "noon", -1, NOW * 1000, 1 / 0 }, v = support.range(1, 6) }
    local times = {}
    for i, entry in ipairs(fleet:history("dev", "m.v")) do times[i] = entry.time end
    assert.same({ 5, NOW, NOW, NOW, NOW, NOW }, times)
    assert.same({ "noon", -1, NOW * 1000, 1 / 0 }, { table.unpack(fleets.values(fleet, "dev", "m.timestamp"), 2) })
  end)

  it("does not let a time far ahead stay the latest", function()
    post { timestamp = NOW + 1e8, v = "wrong" }
    assert.equal("wrong", fleet:latest "dev"[1].value)
    post { v = "right" }
    assert.equal("right", fleet:latest "dev"[1].value)
  end)

  it("pages through a range both ways, with no gap among equal times", function()
    local times = {}
    for i = 1, 100 do times[i] = i // 7 end
    post { timestamp = times, v = support.range(1, 100) }
    for _, order in ipairs { "asc", "desc" } do
      local got, after = {}, nil
      repeat
        local page
        page, after = fleet:history("dev", "m.v", { from = 2, to = 9, order = order, limit = 4, after = after })
        for _, entry in ipairs(page) do table.insert(got, order == "asc" and #got + 1 or 1, entry.value) end
      until not after
      assert.same(support.range(14, 69), got)
    end
  end)

  it("cuts a page of large values short, and goes on from there", function()
    for i = 1, 20 do post { v = ("x"):rep(250000 + i), ["w" .. i] = ("y"):rep(250000) } end
    local page, after = fleet:history("dev", "m.v")
    assert.is_true(#page < 20 and after ~= nil)
    assert.equal(20, #fleets.values(fleet, "dev", "m.v"))
    page, after = fleet:latest "dev"
    assert.equal(21, #page + #fleet:latest("dev", { after = after }))
  end)

  it("pages through latest values by prefix, and through devices by search", function()
    post { a = 1, b = { x = 2, y = 3, z = 4 }, c = 5 }
    local page, after = fleet:latest("dev", { prefix = "m.b", limit = 2 })
    assert.same({ "m.b.x", "m.b.y" }, { page[1].path, page[2].path })
    assert.same({ { { path = "m.b.z", time = NOW, value = 4 } } }, { fleet:latest("dev", { prefix = "m.b", after = after }) })
    for _, id in ipairs { "Pump%1", "pump%2", "pumps" } do post({ v = 1 }, id) end
    page, after = fleet:devices { search = "P%", limit = 1 }
    assert.equal("Pump%1", page[1].id)
    page, after = fleet:devices { search = "P%", limit = 1, after = after }
    assert.same({ {
      id = "pump%2", first_seen = NOW, last_seen = NOW, connected = true, has_data = true, commands_waiting = 0,
      status = "online", security = { kind = "none" },
    } }, page)
    assert.is_nil(after)
  end)

  it("downsamples across slices, and leaves out what is no finite number", function()
    local values = support.range(0, 9999)
    values[1], values[2], values[3] = 0 / 0, "text", true
    post { timestamp = support.range(0, 9999), v = values }
    local buckets = assert(fleet:downsample("dev", "m.v", { from = 0, to = 20000, buckets = 4 }))
    assert.same({ 2, 0, 4998, 1, 4999 }, { #buckets, buckets[1].time, buckets[1].count, buckets[1].min, buckets[1].max })
    assert.near(7499.5, buckets[2].mean, 1e-6)
    assert.equal(5000, fleet:downsample("dev", "m.v", { buckets = 2 })[2].count)
    assert.same({}, fleet:downsample("dev", "other"))
  end)

  it("marks the bucket of the last value before each null, even one of the same time or an earlier slice", function()
    local null, many = require("m2m.bysant").null, support.range(1, 2002)
    many[2001] = null
    post { timestamp = support.range(1, 2002), many = many }
    post { timestamp = { 0, 10, 20, 20, 30, 40, 40, 50, 60, 70 }, v = { null, 1, 2, null, 3, null, 4, "text", 5, null } }
    local function gaps(path, to, buckets)
      local marks = {}
      for i, bucket in ipairs(fleet:downsample("dev", path, { from = 0, to = to, buckets = buckets })) do
        marks[i] = bucket.count .. (bucket.gap and " gap" or "")
      end
      return marks
    end
    assert.same({ "1", "1 gap", "1 gap", "1", "1 gap" }, gaps("m.v", 80, 8))
    assert.same({ "2000 gap", "1" }, gaps("m.many", 4002, 2))
  end)

  it("gives a mean between the least and the greatest, however large they are", function()
    local largest = 0x1.fffffffffffffp1023
    local body = { timestamp = support.range(1, 4500), tenth = {}, largest = {}, both = {} }
    for i = 1, 4500 do body.tenth[i], body.largest[i], body.both[i] = 0.1, largest, i <= 3000 and 1.5e308 or -1.5e308 end
    post(body)
    local function mean(path) return fleet:downsample("dev", path, { buckets = 1 })[1].mean end
    assert.same({ 0.1, largest }, { mean "m.tenth", mean "m.largest" })
    assert.near(0.5e308, mean "m.both", 1e296)
  end)

  it("removes old history, but keeps the latest value, and the feed's cursors rise on", function()
    post { timestamp = support.range(1, 5000), old = support.range(1, 5000) }
    post { timestamp = { NOW - 5000, NOW }, v = { 1, 2 } }
    reopen { retention = 3600 }
    fleets.eventually(function() return #fleet:feed(0) == 1 end)
    assert.same({ { path = "m.old", time = 5000, value = 5000 }, { path = "m.v", time = NOW, value = 2 } }, fleet:latest "dev")
    support.advance(4000)
    fleets.eventually(function() return #fleet:feed(0) == 0 end)
    reopen {}
    assert.equal(5002, fleet:feed_end())
    post { timestamp = 1, old = "older" }
    assert.same({ { cursor = 5003, device = "dev", path = "m.old", time = 1, value = "older" } }, fleet:feed(5002))
    assert.equal(5000, fleet:latest "dev"[1].value)
  end)

  it("keeps large values apart from the rest, in their order, and removes them with the rest", function()
    local texts = {}
    for i = 1, 150 do texts[i] = i % 3 == 0 and i or tostring(i):rep(i % 3 == 1 and 1 or 300) end
    texts[150] = ("last"):rep(5000)
    post { timestamp = support.range(1, 150), v = texts }
    post({ v = texts[2] }, "other")
    assert.same({ texts, 52 }, { fleets.values(fleet, "dev", "m.v"), rows_in "large_values" })
    for i, entry in ipairs(fleet:feed(0, 200)) do assert.equal(texts[i] or texts[2], entry.value) end
    assert.equal(texts[150], fleet:history("dev", "m.v", { order = "desc" })[1].value)
    assert.equal(texts[150], fleet:latest "dev"[1].value)
    assert.equal(49, fleet:downsample("dev", "m.v", { buckets = 1 })[1].count)
    reopen { retention = 3600 }
    fleets.eventually(function() return rows_in "history" == 1 end)
    assert.same({ 1, texts[150] }, { rows_in "large_values", fleet:latest "dev"[1].value })
    assert(fleet:remove_device "other")
    fleets.eventually(function() return rows_in "large_values" == 0 end)
  end)

  it("hides a removed device at once, and clears it away even across a restart", function()
    post { timestamp = support.range(1, 5000), v = support.range(1, 5000) }
    post({ v = 1 }, "other")
    local command = assert(fleet:send("dev", "go"))
    assert(fleet:remove_device "dev")
    support.fails("not_found", fleet:device "dev")
    support.fails("not_found", fleet:command(command.id))
    assert.equal("other", fleet:feed(0, 10)[1].device)
    reopen {}
    post { v = "again" }
    fleets.eventually(function() return rows_in "devices" == 2 end)
    assert.same({ 2, 2, 0 }, { rows_in "history", rows_in "series", rows_in "commands" })
    assert.same({ "again" }, fleets.values(fleet, "dev", "m.v"))
  end)

  it("refuses with 400, and stores nothing of, a batch past the limit on paths or on a value", function()
    reopen { max_paths = 2 }
    local statuses = {}
    for count, body in ipairs { { a = 1 }, { a = 2, b = 2, c = 2 }, { a = ("x"):rep(262145) }, { a = 3, b = 3 } } do
      statuses[count] = post(body, nil, nil, (">c8I4"):pack("an epoch", count))
    end
    assert.same({ 200, 400, 400, 200 }, statuses)
    assert.same({ 1, 3 }, fleets.values(fleet, "dev", "m.a"))
    assert.matches("limit of 2 paths.*'m.a' is over 262144 bytes", support.take_log())
  end)

  it("refuses an envelope whose few bytes stand for too many values", function()
    local function steady(count) return bysant.object(4, { 1, 0, { count - 1 } }) end
    assert.same({ 400, 0 }, { post { timestamp = steady(50001), v = steady(50001) }, fleet:feed_end() })
    reopen { max_values = 101000 }
    assert.same({ 200, 50001 }, { post { timestamp = steady(50001), v = steady(50001) }, fleet:feed_end() })
  end)

  it("tells subscribers of values and devices, once they can be read", function()
    local events = {}
    local subscription = fleet:subscribe(function(event) events[#events + 1] = { event, fleet:feed_end() } end)
    select(2, fleets.post(fleet, "dev", { { path = "m", body = { v = 1 } } })):close()
    support.eventually(function() return events[3] end)
    subscription:close()
    post { v = 2 }
    assert.same({
      { { type = "device", device = "dev", connected = true, last_seen = NOW, status = "online" }, 1 },
      { { type = "values", device = "dev", values = { { path = "m.v", time = NOW, value = 1 } } }, 1 },
      { { type = "device", device = "dev", connected = false, last_seen = NOW, status = "away" }, 1 },
    }, events)
  end)

  it("answers bad arguments with a failure, not an error", function()
    post { v = 1 }
    for _, options in ipairs {
      { after = "zz" }, { after = ("F"):rep(32) }, { limit = 0 }, { from = 0 / 0 }, { from = 2, to = 1 }, { order = "up" },
      { other = 1 }, 7,
    } do
      support.fails("invalid", fleet:history("dev", "m.v", options))
    end
    support.fails("invalid", fleet:latest("dev", { after = "99" }))
    support.fails("invalid", fleet:downsample("dev", "m.v", { from = -1.7e308, to = 1.7e308 }))
    support.fails("invalid", fleet:device "")
    support.fails("not_found", fleet:latest "nobody")
    fleet:close()
    support.fails("closed", fleet:devices())
  end)
end)
