-- What an agent does on a disk that fails to sync, is small, or wears out.

local Disk = require "spec.support.disk"
local Journal = require "m2m.uplink.journal"
local collector = require "spec.support.collector"
local directory = require "m2m.state.directory"
local m2m = require "m2m"
local m3da = require "m2m.m3da"
local migration = require "m2m.state.migration"
local process = require "spec.support.process"
local raw = require "spec.support.raw"
local records = require "m2m.uplink.records"
local schema = require "m2m.state.schema"
local sqlite = require "m2m.sys.sqlite"
local support = require "spec.support"

local PRELUDE = [[
  local m2m, m3da, uv, where = require "m2m", require "m2m.m3da", require "luv", ...
  local function open(durability)
    return assert(m3da.uplink(m2m.tree(), { server = where, id = "a", durability = durability, max_backoff = 0.05 }))
  end
  local function fail(count) io.open(os.getenv "DISK" .. "/failing", "w"):write(("x"):rep(count)):close() end
  local function die() io.stdout:flush() uv.kill(uv.os_getpid(), "sigkill") end
]]

local function run(env, source, address)
  local script = support.file("agent.lua", PRELUDE .. source)
  local _, out, err = process.start { process.M2M, "run", script, "--", address or raw.vacant_address(), env = env }:wait()
  return out, err
end

local function deliver(env)
  local server = collector()
  run(env, "open():flush() m2m.stop()", server.address)
  return server.numbers
end

describe("after a sync has failed", function()
  it("once, each push is on the disk when it returns", function()
    local disk = Disk.new()
    run(disk.env, [[
      local uplink = open "full"
      for n = 1, 10 do
        fail(n == 4 and 1 or 0)
        assert(uplink:push("p", { n = n }))
      end
      die()]])
    disk:cut_power()
    assert.same(support.range(1, 10), deliver(disk.env))
  end)

  for _, is_cut in ipairs { false, true } do
    it("for a while, just the pushes that returned true arrive" .. (is_cut and ", after a power cut" or ""), function()
      local disk, server = Disk.new(), collector()
      local out = run(disk.env, [[
        local uplink = open "full"
        for n = 1, 8 do
          fail(n >= 4 and n <= 6 and 99 or 0)
          io.write(select(3, uplink:push("p", { n = n })) or "ok", " ")
          m2m.sleep(0.005)
        end ]] .. (is_cut and "die()" or "assert(uplink:flush()) m2m.stop()"), not is_cut and server.address)
      assert.equal("ok ok ok storage storage storage ok ok ", out)
      if is_cut then disk:cut_power() end
      assert.same({ 1, 2, 3, 7, 8 }, is_cut and deliver(disk.env) or server.numbers)
    end)
  end

  it("in a checkpoint, later pushes are on the disk", function()
    local disk = Disk.new()
    run(disk.env, [[
      local uplink = open "full"
      for n = 1, 30 do
        if n == 10 then uplink.outbox.database.log.limit = 1 fail(1) end
        assert(uplink:push("p", { n = n }))
      end
      die()]])
    disk:cut_power()
    assert.same(support.range(1, 30), deliver(disk.env))
  end)

  it("a command's mark, a key and a leaf are as they were before", function()
    local out, err = run(Disk.new().env, [[
      local outbox, leaves = open().outbox, require "m2m.state.leaves"
      local journal, command = require("m2m.uplink.journal").new(outbox), { ticket = 1, hash = "h" }
      local secrets = require("m2m.uplink.secrets").new(outbox)
      assert(secrets:set("key", "old", true) and leaves.write("x", "old", true))
      for _, change in ipairs {
        function() return journal:start { command } end, function() return secrets:set("key", "new", true) end,
        function() return leaves.write("x", "new", true) end,
      } do
        fail(99)
        assert(not change())
        fail(0)
        assert(outbox.database:sync())
      end
      print(journal:find(command), outbox.database:value "SELECT value FROM secrets", (leaves.read "x"))
      m2m.stop()]])
    assert.equal("false\told\told\n", out, err)
  end)
end)

describe("a small partition", function()
  local function on_partition(megabytes, commands, ...)
    local probe = process.start { "unshare", "-rm", "mount", "-t", "tmpfs", "none", support.folder() }
    if probe:wait() ~= 0 then return nil end
    local mount = ('mount -t tmpfs -o size=%dm none "$1"; export M2M_STATE="$1"; '):format(megabytes)
    return process.start { "unshare", "-rm", "sh", "-ec", mount .. commands, process.M2M, support.folder(), ... }
  end

  for megabytes, length in pairs { 0, 100, [4] = 300 } do
    it(("of %d MB holds records in over half of it, and they leave"):format(megabytes), function()
      local where = raw.vacant_address()
      local agent = on_partition(megabytes, 'exec "$0" run "$2" -- "$3"', support.file("agent.lua", PRELUDE .. ([[
        local uplink, n, text = open(), 0, ("x"):rep(%d)
        while uplink:push("p", { n = n + 1, text = text }) do n = n + 1 end
        print(n, uplink:stats().bytes)
        assert(uplink:flush() and uplink:push("p", { n = n + 1 }) and uplink:flush())
        m2m.stop()]]):format(length)), where)
      if not agent then return pending "it cannot mount a file system of its own" end
      local count, bytes = agent:await("out", "%d+\t%d+\n"):match "(%d+)\t(%d+)"
      local server = collector(where)
      assert.is_true(tonumber(bytes) > megabytes << 19, bytes)
      assert.equal(0, agent:wait(60), agent.err)
      assert.same(support.range(1, count + 1), server.numbers)
      assert.not_matches("twice", agent.err)
    end)
  end

  it("holds records of any size in over half of it, under several policies too", function()
    local agent = on_partition(1, 'exec "$0" run "$2"', support.file("agent.lua", [[
      local Outbox, uv = require "m2m.uplink.outbox", require "luv"
      for _, length in ipairs { 800, 1000, 1600, 2100, 3200, 5200, 9300, 17400, 65536 } do
        for policies = 1, 3, 2 do
          local outbox, n = assert(Outbox.open("a", true, { sync_within = 5, max_size = 1 << 30, delays = {} })), 0
          while outbox:append("p" .. n % policies, ("x"):rep(length)) do n = n + 1 end
          if outbox:total "size" < 1 << 19 then print(length, policies, outbox:total "size") end
          outbox:close()
          for _, name in ipairs { "state.db", "state.db-wal", "reserve" } do
            uv.fs_unlink(os.getenv "M2M_STATE" .. "/" .. name)
          end
        end
      end
      require("m2m").stop()]]))
    if not agent then return pending "it cannot mount a file system of its own" end
    assert.same({ 0, "" }, { agent:wait(60), agent.out }, agent.err)
  end)

  for name, case in pairs {
    ["drops all that waits"] = { 100, [[assert(maintain { action = "drop_waiting" } == count)]] },
    ["drops down to a lower limit"] = { 100, "settings.max_size, settings.drops_oldest = 9999, true" },
    ["deletes all that a mark shows to be at the server"] = { 100, [[
      local marks = require "m2m.uplink.outbox.marks"
      assert(marks.apply(outbox, marks.of(require "m2m.uplink.outbox.read"(outbox.queues.p, count - 1, count, {})), false))]] },
    ["sets aside all that is refused, and then drops it"] = { 2100, [[
      while outbox:has_due() do
        local spans = {}
        for i, record in ipairs(require "m2m.uplink.outbox.next_batch"(outbox, { max_count = 99, max_size = 65536 })) do
          spans[i] = record.queue:span(record.sequence - 1)
          record.queue:extend(spans[i], record.sequence, #record.bytes)
        end
        assert(outbox:set_aside("refused", spans))
      end
      assert(outbox.aside.count > count / 2 and outbox.aside.count + outbox.dropped == count)
      assert(maintain { action = "drop_set_aside" })]] },
  } do
    it(("that is full %s, and takes records again"):format(name), function()
      local agent = on_partition(1, 'exec "$0" run "$2"', support.file("agent.lua", ([[
        local maintain, settings = require "m2m.uplink.outbox.maintenance", { sync_within = 5, max_size = 1 << 30, delays = {} }
        local outbox, bytes, count = assert(require("m2m.uplink.outbox").open("a", true, settings)), ("x"):rep(%d), 0
        while outbox:append("p", bytes) do count = count + 1 end
        %s
        for _ = 1, 200 do assert(outbox:append("p", bytes)) end
        require("m2m").stop()]]):format(case[1], case[2])))
      if not agent then return pending "it cannot mount a file system of its own" end
      assert.equal(0, agent:wait(60), agent.err)
    end)
  end

  it("that a long log has filled takes records after a kill", function()
    local agent = on_partition(1, [["$0" run "$2" -- "$4" || exec "$0" run "$3" -- "$4"]],
      support.file("first.lua", PRELUDE .. [[
        local uplink = open()
        assert(uplink:push("p", {}))
        local database = uplink.outbox.database
        database.reserve:make_room()
        for n = 1, 230 do database:run("UPDATE queues SET released = ?", n % 2) end
        die()]]),
      support.file("second.lua", PRELUDE .. [[
        local uplink = open()
        for _ = 1, 350 do assert(uplink:push("p", { text = ("x"):rep(1500) })) end
        m2m.stop()]]), raw.vacant_address())
    if not agent then return pending "it cannot mount a file system of its own" end
    assert.equal(0, agent:wait(60), agent.err)
  end)

  it("that is full takes the migration from format 2", function()
    local server = collector()
    local agent = on_partition(1, [[
      cp spec/release/stored/1/state/state.db "$1"; head -c 262144 /dev/zero >"$1/reserve"
      env -u LD_PRELOAD cat /dev/zero >"$1/junk" || exec "$0" run "$2" -- "$3"]],
      support.file("agent.lua", PRELUDE .. "assert(open():flush()) m2m.stop()"), server.address)
    if not agent then return pending "it cannot mount a file system of its own" end
    assert.same({ 0, 2 }, { agent:wait(), #server.messages }, agent.err)
  end)
end)

describe("a steady flow of readings", function()
  local function written() return tonumber(io.lines("/proc/self/io", "a")():match "wchar: (%d+)") end

  --- The server is ours, so it knows a batch again.
  local function open(server, password)
    local uplink = assert(m3da.uplink(m2m.tree(), { server = server.address, id = "a", password = password }))
    function uplink.outbox.sync_batch() end
    return uplink
  end

  --- Gives a directory with what a kill would leave.
  local function snapshot()
    local folder = support.folder()
    assert(os.execute(("cd %s && env -u LD_PRELOAD cp state.db state.db-wal %s"):format(directory.chosen, folder)))
    return folder
  end

  local function flow(uplink, first, last)
    for n = first, last do
      assert(uplink:push("p", { n = n }))
      support.run_for(1)
    end
  end

  before_each(support.freeze)

  for _, password in ipairs { false, "secret" } do
    it("writes one page for each" .. (password and ", with a password" or ""), function()
      local server = collector(nil, { credentials = password and { a = password } or nil })
      local uplink = open(server, password or nil)
      flow(uplink, 1, 5)
      local before = written()
      flow(uplink, 6, 55)
      assert.is_true(written() - before < 50 * 5000, written() - before)
      assert.same(support.range(1, 55), server.numbers)
    end)
  end

  it("is synced within sync_within, by the test's clock", function()
    local uplink = open { address = raw.vacant_address() }
    flow(uplink, 1, 4)
    assert.is_true(uplink.outbox.database.is_dirty)
    support.run_for(1.5)
    assert.is_false(uplink.outbox.database.is_dirty)
  end)

  it("sends its last batch under the same id after a kill, and not at all after a quiet moment", function()
    local server = collector()
    local uplink = open(server)
    flow(uplink, 1, 3)
    assert(uplink:push("p", { n = 4 }) and uplink:push("p", { n = 5 }))
    local stored, id = snapshot(), uplink.outbox.draft.id
    support.run_for(3)
    local quiet = snapshot()
    uplink:close()
    for folder, expected in pairs { [stored] = { 2, id }, [quiet] = { 0 } } do
      directory.chosen = folder
      local again <close> = open(server)
      assert.same(expected, { again:stats().queued, (again.outbox.open_batch or {}).id })
      support.run_for(3)
      assert.same({ support.range(1, 5), 0, 0 }, { server.numbers, again:stats().queued, again:stats().dropped })
    end
  end)
end)

describe("the journal", function()
  it("gives up the text of old Responses for room, and keeps whether each command succeeded", function()
    local uplink = assert(m3da.uplink(m2m.tree(), { server = raw.vacant_address(), id = "a" }))
    local database, journal = uplink.outbox.database, Journal.new(uplink.outbox)
    database.reserve.disk_size = 1 << 20
    local function command(ticket) return { ticket = ticket, hash = ("h"):rep(16) } end
    local function response(ticket, data)
      return records.encode_response { ticket = ticket, status = ticket % 2 - 1, data = data }
    end
    for ticket = 1, 1000 do
      assert(database:write("INSERT INTO commands (outbox, ticket, hash) VALUES (1, ?, ?)", ticket, command(ticket).hash))
      assert(database:transaction(journal:finishing(command(ticket), response(ticket, ("r"):rep(900)))))
    end
    assert.equal(response(1), journal:find(command(1)).response)
    assert.matches("no longer kept", journal:find(command(2)).response)
    assert.equal(response(1000, ("r"):rep(900)), journal:find(command(1000)).response)
    assert.is_true(database:value "PRAGMA page_count" * 4096 < 300000, database:value "PRAGMA page_count")
  end)
end)

describe("m2m outbox", function()
  for format = 1, 2 do
    it(("reads a directory of format %d, and leaves it so"):format(format), function()
      local old = assert(sqlite.open(directory.chosen .. "/state.db"))
      assert(migration.run(old, schema, 0, 1))
      assert(old:run("INSERT INTO outboxes VALUES (3, ?, NULL, NULL)", "default"))
      assert(old:run("INSERT INTO records VALUES (3, 1, ?)", (records.encode_message { path = "p", body = { n = 7 } })))
      assert(migration.run(old, schema, 1, format))
      for action, expected in pairs { show = '"waiting","records":1,', export = '"policy":"default".*"n":7' } do
        local _, out, err = process.m2m("outbox", action, "--json", "--state", directory.chosen):wait()
        assert.matches(expected, out .. err)
      end
      assert.same({ { format } }, old:run "PRAGMA user_version")
      old:close()
    end)
  end
end)

describe("an SQLite that is too old", function()
  it("is named, with the version that is needed", function()
    local version = sqlite.VERSION
    support.after_test(function() sqlite.VERSION = version end)
    sqlite.VERSION = 3022000
    assert.matches("needs SQLite 3.25 or later, and this is 3.22", support.fails("storage", require("m2m.state").durable()))
  end)
end)
