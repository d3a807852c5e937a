local bysant = require "m2m.bysant"
local fleets = require "spec.support.fleet"
local m2m = require "m2m"
local process = require "spec.support.process"
local sqlite = require "m2m.sys.sqlite"
local support = require "spec.support"
local updates = require "spec.support.updates"
local uv = require "luv"

local NOW = 1800000000

--- A few bytes that stand for `count` readings.
local function steady(count, from)
  local function vector(start) return bysant.object(4, { 1, start, { count - 1 } }) end
  return { path = "m", body = { timestamp = vector(from or NOW), v = vector(0) } }
end

describe("a device's quota at the fleet", function()
  local fleet, db

  local function open(options)
    if fleet then fleet:close() end
    options.db = db
    fleet = fleets.open(options)
  end

  local function post(message, id)
    local reply, peer = fleets.post(fleet, id or "dev", { message })
    peer:close()
    return reply.header.status
  end

  local function metric(name)
    for _, found in ipairs(fleet:metrics()) do
      if found.name == "m2m_fleet_" .. name then return found.value end
    end
  end

  before_each(function()
    fleet, db = nil, support.folder() .. "/fleet.db"
    support.set_wall(NOW)
  end)

  it("cuts a flood of vectors short by default, and lets other devices in", function()
    support.freeze()
    open {}
    local statuses = { [200] = 0, [503] = 0 }
    for _ = 1, 170 do
      local status = post(steady(49000))
      statuses[status] = statuses[status] + 1
    end
    assert.is_true(statuses[200] >= 12 and statuses[200] <= 13)
    assert.same({ statuses[200] * 49000, statuses[503] }, { fleet:feed_end(), metric "envelopes_over_rate_total" })
    assert.is_true(metric "database_bytes" < 25e6)
    assert.equal(200, post(steady(10), "other"))
    assert.equal(1, select(2, support.take_log():gsub("dev must keep its data[^\n]*%-%-max%-device%-rate", "")))
  end)

  it("takes any batch while some of the rate is left, and the next once that is paid for", function()
    support.freeze()
    open { max_device_rate = 10 }
    assert.same({ 200, 503 }, { post(steady(1000)), post(steady(1)) })
    support.advance(69)
    assert.equal(503, post(steady(1)))
    support.advance(2)
    assert.equal(200, post(steady(1)))
  end)

  it("refuses without expanding a vector, and still answers a poll", function()
    open { max_device_size = 1024, max_values = 10000000 }
    post(steady(100))
    collectgarbage "stop"
    local before = collectgarbage "count"
    local status, taken = post(steady(2000000)), collectgarbage "count" - before
    collectgarbage "restart"
    assert.same({ 503, true, 200 }, { status, taken < 1024, fleets.post(fleet, "dev", {}).header.status })
  end)

  it("keeps the size across a restart, until the flag is raised or the device removed", function()
    open { max_device_size = 10000 }
    assert.same({ 200, 200, 503 }, { post(steady(200)), post { path = "m", body = { s = ("x"):rep(4000) } }, post(steady(1)) })
    open { max_device_size = 10000 }
    assert.same({ 503, 1 }, { post(steady(1)), metric "envelopes_over_size_total" })
    assert.matches("dev must keep its data[^\n]*%-%-max%-device%-size, 10000", support.take_log())
    open { max_device_size = 20000 }
    assert.same({ 200, 503 }, { post(steady(400)), post(steady(1)) })
    assert(fleet:remove_device "dev")
    assert.equal(200, post(steady(1)))
  end)

  it("gives back all that retention removes", function()
    open { max_device_size = 10000, retention = 10 }
    post { path = "m", body = { timestamp = { 1, 2, 3 }, v = { true, ("x"):rep(99), ("y"):rep(20000) } } }
    fleets.eventually(function() return #fleet:feed(0) == 0 end)
    assert.equal(32 + 2 * #"m.v", fleet.store.devices:read "dev".history_size)
  end)

  it("counts the history of a database from before quotas as it counts new history", function()
    open {}
    post { path = "m", body = { timestamp = { 1, 2, 3, 4 }, v = { 1.5, true, ("x"):rep(99), ("y"):rep(20000) }, w = 1 } }
    local counted = fleet.store.devices:read "dev".history_size
    fleet:close()
    local handle = assert(sqlite.open(db))
    assert(handle:run "UPDATE devices SET history_size = NULL")
    for _, sql in ipairs(require("m2m.fleet.store.sqlite.schema").MIGRATIONS[2]) do
      if sql:find "SET history_size" then assert(handle:run(sql)) end
    end
    assert.same({ { counted } }, handle:run "SELECT history_size FROM devices")
    handle:close()
    assert(uv.fs_copyfile("spec/release/stored/1/fleet.db", db))
    open {}
    assert.is_true(fleet.store.devices:read(fleet:feed(0)[1].device).history_size > 32)
  end)

  for _, scheme in ipairs { "tcp", "udp" } do
    it("costs our device nothing over " .. scheme .. ", and it recovers by itself", function()
      open { max_device_rate = 1, listen = scheme .. "://127.0.0.1:0" }
      local uplink = fleets.device(fleet, "dev", nil, { durability = "memory", max_backoff = 1 })
      for v = 1, 33 do assert(uplink:push("m", { v = v })) end
      assert(uplink:flush(20))
      assert(uplink:push("m", { v = 34 }))
      fleets.eventually(function() return fleet:feed_end() == 34 end)
      assert.same(support.range(1, 34), fleets.values(fleet, "dev", "m.v"))
      assert.is_true(metric "envelopes_over_rate_total" > 0)
    end)
  end

  it("lets the Response of a slow command out from behind a refused batch, and then holds again", function()
    open { max_device_size = 1024 }
    post(steady(100))
    local tree = m2m.tree { go = { command = function() m2m.sleep(2) return "went" end } }
    local uplink = fleets.device(fleet, "dev", tree, { durability = "memory", max_backoff = 0.2 })
    for v = 1, 4500 do assert(uplink:push("n", { v = v })) end
    fleets.eventually(function() return metric "envelopes_over_size_total" > 0 end)
    local id = assert(fleet:send("dev", "go")).id
    fleets.eventually(function() return fleet:command(id).state == "done" end)
    support.advance(100)
    local refusals = metric "envelopes_over_size_total"
    fleets.eventually(function() return metric "envelopes_over_size_total" > refusals + 2 end)
    assert.is_true(fleet:feed_end() <= 2100)
    local address = fleet.addresses[1]
    open { listen = address }
    fleets.eventually(function() return fleet:feed_end() >= 4600 end)
    assert.same(support.range(1, 4500), fleets.values(fleet, "dev", "n.v"))
  end)

  it("lets an update through to a device whose backlog is refused", function()
    open { max_device_size = 1024 }
    post(steady(100))
    local uplink = fleets.device(fleet, "dev", m2m.tree {
      ["@sys.update.part"] = { command = function(args) return tostring(args.offset + #args.data) end },
      ["@sys.update.install"] = { command = function() return "version 2 is on trial" end },
    }, { durability = "memory", max_backoff = 0.2 })
    for v = 1, 9000 do assert(uplink:push("n", { v = v })) end
    fleets.eventually(function() return metric "envelopes_over_size_total" > 0 end)
    local id = assert(fleet:start_update(updates.signer().sign("return", 2), { "dev" })).id
    fleets.eventually(function() return fleet:update(id).devices[1].state == "trial" end)
    assert.is_true(fleet:feed_end() < 9000)
  end)

  it("takes the outcome of an update from a batch that it puts off", function()
    open { max_device_size = 1024 }
    post(steady(100))
    local id = assert(fleet:start_update(updates.signer().sign("return", 2), { "dev" })).id
    fleets.post(fleet, "dev", {})
    local body = { version = bysant.object(4, { 0, 2, { 1 } }), state = { "trial", "confirmed" }, installed = { 1, 2 } }
    assert.equal(503, post { path = "@sys.update", body = body })
    assert.equal("confirmed", fleet:update(id).devices[1].state)
  end)

  it("is set by the flags of `m2m fleet`", function()
    for flag, value in pairs { ["--max-device-size"] = "1.5kB", ["--max-device-rate"] = "1" } do
      fleet = fleets.start { flag, value }
      assert.same({ 200, 503 }, { post(steady(100)), post(steady(1)) })
      fleet:await("err", flag:gsub("%-", "%%-") .. ".*\n")
    end
    local status, _, err = process.start { process.M2M, "fleet", "--max-device-size", "lots" }:wait()
    assert.equal(2, status)
    assert.matches("'lots' is not a size", err)
  end)
end)
