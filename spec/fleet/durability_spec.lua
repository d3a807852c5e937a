local Disk = require "spec.support.disk"
local fleets = require "spec.support.fleet"
local m2m = require "m2m"
local process = require "spec.support.process"
local raw = require "spec.support.raw"
local sqlite = require "m2m.sys.sqlite"
local support = require "spec.support"
local updates = require "spec.support.updates"
local uv = require "luv"

local function batch(count) return string.pack(">c8I4", "an epoch", count) end
local function reading(value) return { { path = "m", body = { v = value } } } end

describe("a fleet server", function()
  local function start_on(disk, address)
    uv.fs_mkdir(disk.state, 448)
    return fleets.start { "--db", disk.state .. "/state.db", "--listen", address or "tcp://127.0.0.1:0", env = disk.env }
  end

  it("holds every record of 100 agents exactly once, though it is killed 20 times", function()
    local db, agents, pushed, runs = support.folder() .. "/fleet.db", {}, 0, {}
    local fleet = fleets.open { db = db, listen = { raw.vacant_address() } }
    for i = 1, 100 do
      local id, password = "agent" .. i, i % 2 == 0 and "pw" .. i or nil
      m2m.spawn(fleet.set_credentials, fleet, id, { password = password })
      for n = 1, 3 do m2m.spawn(fleet.send, fleet, id, "count", {}, { key = "key" .. n }) end
      local tree = m2m.tree { count = { command = function() runs[i] = (runs[i] or 0) + 1 end } }
      agents[i] = fleets.device(fleet, id, tree, { password = password, max_backoff = 0.05, durability = "memory" })
    end
    fleet:close()
    local function accepted()
      local sum = 0
      for _, agent in ipairs(agents) do sum = sum + agent:stats().accepted end
      return sum
    end
    local function start() return fleets.start { "--db", db, "--listen", fleet.addresses[1] } end
    math.randomseed(20)
    for _ = 1, 20 do
      local server, goal = start(), accepted() + math.random(300)
      support.eventually(function()
        pushed = pushed + 1
        for _, agent in ipairs(agents) do assert(agent:push("m", { n = pushed })) end
        return accepted() >= goal
      end, 30)
      server:stop "sigkill"
    end
    local server = start()
    for _, agent in ipairs(agents) do assert(agent:flush(30)) end
    assert.equal(0, (server:stop()))
    fleet = fleets.open { db = db }
    for i = 1, 100 do
      assert.same(support.range(1, pushed), fleets.values(fleet, "agent" .. i, "m.n"))
      assert.same({ 3, 3 }, { runs[i], #fleet:commands("agent" .. i, { state = "done" }) })
    end
  end)

  it("has synced the data and its batch count before it says 200", function()
    local disk = Disk.new()
    local server = start_on(disk)
    assert.equal(200, fleets.post(server, "dev", reading(1), batch(1)).header.status)
    server:stop "sigkill"
    disk:cut_power()
    local fleet = fleets.open { db = server.db }
    assert.same({ 1 }, fleets.values(fleet, "dev", "m.v"))
    for count = 1, 2 do assert.equal(200, fleets.post(fleet, "dev", reading(count), batch(count)).header.status) end
    assert.same({ 1, 2 }, fleets.values(fleet, "dev", "m.v"))
  end)

  it("lets many devices share a commit", function()
    local fleet, peers = fleets.open(), {}
    for i = 1, 50 do peers[i] = select(2, fleets.post(fleet, "dev" .. i, {})) end
    local before = fleet.store:condition().commits
    for _, peer in ipairs(peers) do peer:send_envelope { messages = reading(1) } end
    for _, peer in ipairs(peers) do assert.equal(200, peer:take_envelope().header.status) end
    assert.is_true(fleet.store:condition().commits - before <= 5)
  end)

  it("answers a device in the middle of a long query", function()
    local fleet, buckets = fleets.open(), nil
    local column = support.range(1, 40000)
    for _ = 1, 3 do fleets.post(fleet, "old", { { path = "m", body = { timestamp = column, v = column } } }) end
    local _, peer = fleets.post(fleet, "dev", {})
    -- Each slice of the query is slow, however fast the machine is.
    local history, slices = fleet.store.history, 0
    function history.summarize(...)
      slices = slices + 1
      uv.sleep(3)
      return getmetatable(history).summarize(...)
    end
    local stored_at
    fleet:subscribe(function(event) stored_at = stored_at or event.type == "values" and slices end)
    peer:send_envelope { messages = reading(1) }
    m2m.spawn(function() buckets = fleet:downsample("old", "m.v", { buckets = 1 }) end)
    assert.equal(200, peer:take_envelope().header.status)
    assert.equal(120000, support.eventually(function() return buckets end)[1].count)
    assert.is_true(stored_at < 10 and slices >= 60)
  end)

  it("says 500 while its disk is full, forgets what it could not store, and recovers", function()
    local disk = Disk.new()
    local server = start_on(disk)
    assert.equal(200, fleets.post(server, "dev", reading(1), batch(1)).header.status)
    disk:set_full(true)
    for _, id in ipairs { "dev", "dev", "new" } do
      assert.equal(500, fleets.post(server, id, reading(2), batch(2)).header.status)
    end
    server:await("err", "cannot write to .*full")
    disk:set_full(false)
    for _, id in ipairs { "dev", "new" } do assert.equal(200, fleets.post(server, id, reading(2), batch(2)).header.status) end
    server:stop "sigkill"
    local fleet = fleets.open { db = server.db }
    assert.same({ { 1, 2 }, { 2 } }, { fleets.values(fleet, "dev", "m.v"), fleets.values(fleet, "new", "m.v") })
  end)

  it("lets nothing of a failed commit reach a signed device or a subscriber, and says that it is unwell", function()
    local fleet, runs, events = fleets.open(), 0, {}
    assert(fleet:set_credentials("dev", { password = "pw" }))
    local tree = m2m.tree { go = { command = function() runs = runs + 1 end } }
    local device = fleets.device(fleet, "dev", tree, { password = "pw", max_backoff = 0.05 })
    fleets.report(fleet, "dev", "m", { v = 1 })
    -- Whether a device is connected does not depend on the disk.
    fleet:subscribe(function(event) events[event.type] = event.type ~= "device" or nil end)
    local database = fleet.store.database
    local before_commit = database.before_commit
    function database.before_commit() database:write "no such statement" end
    support.fails("storage", fleet:send("dev", "go"))
    assert(device:push("m", { v = 2 }))
    support.eventually(function() return support.take_log():find "status 500" end)
    support.fails("storage", fleet:health())
    assert.same({ 1, {} }, { device:stats().accepted, events })
    database.before_commit = before_commit
    assert(device:flush(20))
    assert.same({ { 1, 2 }, 0, true }, { fleets.values(fleet, "dev", "m.v"), runs, fleet:health() })
  end)

  it("stays unwell while only small changes succeed, until it stores values or a minute passes", function()
    support.freeze()
    local fleet = fleets.open()
    local function fail_once()
      fleet.store:fail "the disk is full"
      support.fails("storage", fleet:send("dev", "go"))
      assert.equal(200, fleets.post(fleet, "poller", {}).header.status)
      support.advance(58)
      assert.matches("the disk is full", support.fails("storage", fleet:health()))
    end
    fail_once()
    fleets.post(fleet, "dev", reading(1))
    assert(fleet:health())
    fail_once()
    fleets.eventually(function() return fleet:health() end)
  end)

  describe("and its file", function()
    local function refusal(db)
      local before = updates.read(db)
      local status, _, err = process.m2m("fleet", "--db", db, "--listen", "tcp://127.0.0.1:0", "--http", "127.0.0.1:0"):wait()
      assert.equal(1, status)
      assert.is_true(before == updates.read(db))
      return err
    end

    local function run(db, ...)
      local handle = assert(sqlite.open(db))
      for _, sql in ipairs { ... } do assert(handle:run(sql)) end
      handle:close()
    end

    it("is for its owner alone, and for one server", function()
      local server = fleets.start { "--db", support.file("fleet.db", "") }
      for _, suffix in ipairs { "", "-wal", "-shm" } do assert.equal(384, uv.fs_stat(server.db .. suffix).mode & 511) end
      assert.matches("in use by another server", refusal(server.db))
    end)

    it("is refused untouched if it is newer, or another program's", function()
      local newer, foreign = support.folder() .. "/fleet.db", support.folder() .. "/other.db"
      fleets.open { db = newer }:close()
      run(newer, "PRAGMA user_version = 99")
      run(foreign, "PRAGMA journal_mode = WAL", "CREATE TABLE t (x)")
      assert.matches("newer m2m (format 99)", refusal(newer), 1, true)
      assert.matches("not a database of m2m fleet", refusal(foreign))
      assert.is_nil((uv.fs_stat(foreign .. "-wal")))
      assert.matches("not a database of m2m fleet", refusal(support.file("notes.txt", "hello")))
    end)

    it("is refused untouched if only its log, left by a crash, says that it is newer", function()
      local db = support.folder() .. "/fleet.db"
      fleets.open { db = db }:close()
      local handle = assert(sqlite.open(db))
      assert(handle:run "PRAGMA user_version = 99")
      handle:close(true)
      local log = updates.read(db .. "-wal")
      assert.matches("newer m2m (format 99)", refusal(db), 1, true)
      assert.is_true(#log > 0 and log == updates.read(db .. "-wal"))
    end)

    it("can be copied while the server runs, and the copy knows the same batches", function()
      local server, copy = fleets.start(), support.folder() .. "/copy.db"
      assert.equal(200, fleets.post(server, "dev", reading(1), batch(1)).header.status)
      run(server.db, ("VACUUM INTO '%s'"):format(copy))
      assert.equal(200, fleets.post(server, "dev", reading(2), batch(2)).header.status)
      local fleet = fleets.open { db = copy }
      for _, count in ipairs { 1, 3 } do
        assert.equal(200, fleets.post(fleet, "dev", reading(count), batch(count)).header.status)
      end
      assert.same({ 1, 3 }, fleets.values(fleet, "dev", "m.v"))
    end)

    it("is not trimmed by a retention whose unit is in doubt", function()
      local db = support.folder() .. "/fleet.db"
      for _, text in ipairs { "90", "6m", "0d", "d" } do
        local status, _, err = process.m2m("fleet", "--db", db, "--retention", text, "--listen", "tcp://127.0.0.1:0",
          "--http", "127.0.0.1:0"):wait()
        assert.equal(2, status)
        assert.matches("is not a number with s, h, d, w or y", err)
      end
      local server = fleets.start { "--db", db, "--retention", "1.5d" }
      local body = { timestamp = { os.time() - 37 * 3600, os.time() - 35 * 3600 }, v = { 1, 2 } }
      assert.equal(200, fleets.post(server, "dev", { { path = "m", body = body } }).header.status)
      server:stop()
      fleets.start { "--db", db, "--retention", "1.5d" }
      local handle = assert(sqlite.open(db, true))
      support.eventually(function() return assert(handle:run "SELECT total(value) FROM history")[1][1] == 2 end)
      handle:close()
    end)

    it("is in the state directory unless one is named", function()
      local home = support.folder()
      process.start {
        process.M2M, "fleet", "--listen", "tcp://127.0.0.1:0", "--http", "127.0.0.1:0",
        env = { M2M_STATE = false, XDG_STATE_HOME = home },
      }:await("err", "listening on http")
      assert(uv.fs_stat(home .. "/m2m/fleet/fleet.db"))
    end)
  end)
end)
