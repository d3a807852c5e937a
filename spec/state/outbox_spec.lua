local collector = require "spec.support.collector"
local directory = require "m2m.state.directory"
local m2m = require "m2m"
local m3da = require "m2m.m3da"
local migration = require "m2m.state.migration"
local raw = require "spec.support.raw"
local schema = require "m2m.state.schema"
local sqlite = require "m2m.sys.sqlite"
local support = require "spec.support"
local uv = require "luv"

local where, uplink

local function open(options)
  if uplink then uplink:close() end
  options = options or {}
  options.server, options.id = where, "dev"
  uplink = assert(m3da.uplink(m2m.tree(), options))
end

local function push(first, last, options)
  for n = first, last do assert(uplink:push("p", { n = n }, options)) end
end

local function deliver()
  local server = collector(where)
  uplink:connect_now()
  assert(uplink:flush(60))
  return server
end

before_each(function() where, uplink = raw.vacant_address(), nil end)

describe("an outbox", function()
  it("delivers 50,000 readings from an outage in order, in bounded memory", function()
    open()
    collectgarbage()
    local before, peak, count = collectgarbage "count", 0, 0
    push(1, 50000)
    assert(m3da.listen(where, { on_message = function(message)
      count = count + (message.body.n == count + 1 and 1 or 0)
      if count % 10000 == 1 then
        collectgarbage()
        peak = math.max(peak, collectgarbage "count")
      end
    end }))
    assert(uplink:flush(100))
    assert.equal(50000, count)
    assert.is_true(peak - before < 2048, peak - before)
  end)

  it("sends nothing again after restarts", function()
    open()
    push(1, 1000)
    deliver():close()
    local server = collector(where) -- one that remembers no batch
    for _ = 1, 3 do
      open()
      support.eventually(function() return uplink:has_reached() end)
    end
    assert.same({}, server.messages)
  end)

  it("keeps its open batch the same across a restart, and apart from other outboxes", function()
    local listener = raw.listen(where)
    open { policies = { slow = { latency = 0 } } }
    push(1, 3)
    assert(uplink:push("q", { n = 4 }, { policy = "slow" }))
    local first = listener.accept():take_envelope()
    assert(m3da.uplink(m2m.tree(), { server = raw.vacant_address(), id = "dev", name = "other" })):push("z", {})
    open()
    push(5, 6)
    assert.same(first, listener.accept():take_envelope())
  end)

  it("in memory writes nothing", function()
    open { durability = "memory" }
    push(1, 10)
    assert.same(support.range(1, 10), deliver().numbers)
    assert.is_nil(uv.fs_scandir_next(uv.fs_scandir(directory.chosen)))
  end)

  it("lets NaN, the infinities and bytes that are not UTF-8 spoil no other reading", function()
    local odd = { [20] = 0 / 0, [40] = math.huge, [60] = -math.huge, [80] = "\xff\xfe" }
    open { compact = true }
    for n = 1, 100 do assert(uplink:push("p", { n = n, v = odd[n] or n / 10 }, { precision = 0.1 })) end
    local server = deliver()
    for n, message in ipairs(server.messages) do
      assert.equal(("%q"):format(odd[n] or n / 10), ("%q"):format(message.body.v))
    end
    assert.same({ 100, 0 }, { #server.messages, uplink:stats().set_aside })
  end)

  it("writes as much for one record on a backlog of 10 MB as on none, and nothing while idle", function()
    local function written() return tonumber(io.lines("/proc/self/io", "a")():match "wchar: (%d+)") end
    local function cost()
      open()
      push(1, 1)
      local before = written()
      push(2, 2)
      return written() - before
    end
    local alone = cost()
    for _ = 1, 10000 do assert(uplink:push("p", { text = ("x"):rep(1000) })) end
    assert.is_true(cost() <= alone + 3 * 4200) -- a page may have to be split
    local files = function() return { uv.fs_stat(directory.chosen .. "/state.db-wal").mtime } end
    local before = files()
    support.run_for(3000)
    assert.same(before, files())
  end)

  it("from format 1 opens whole, with its open batch", function()
    local old = assert(sqlite.open(directory.chosen .. "/state.db"))
    assert(migration.run(old, schema, 0, 1))
    assert(old:run("INSERT INTO outboxes VALUES (3, ?, ?, 8)", "default", "epoch---\0\0\0\7"))
    for n = 7, 9 do
      assert(old:run("INSERT INTO records VALUES (3, ?, ?)", n,
        (require("m2m.m3da.wire.envelope").encode_message { path = "p" .. n, body = { n = n } })))
    end
    old:close()
    local listener = raw.listen(where)
    open()
    local request = listener.accept():take_envelope()
    assert.same({ "epoch---\0\0\0\7", 2 }, { request.header.batch, #request.messages })
    listener.close()
    open()
    assert.same({ 7, 8, 9 }, deliver().numbers)
  end)

  it("from a newer format is refused, untouched", function()
    local path = directory.chosen .. "/state.db"
    local newer = assert(sqlite.open(path))
    assert(newer:run "PRAGMA user_version = 999")
    newer:close()
    local before = io.lines(path, "a")()
    assert.matches("newer m2m", support.fails("format", m3da.uplink(m2m.tree(), { server = where, id = "dev" })))
    assert.equal(before, io.lines(path, "a")())
  end)
end)

describe("a full outbox", function()
  it("refuses the newest by default, counts them across restarts, and takes more once it has room", function()
    open { max_outbox = 4096 }
    local accepted = 0
    for n = 1, 500 do accepted = accepted + (uplink:push("p", { n = n }) and 1 or 0) end
    assert.matches("4096 bytes", support.fails("full", uplink:push("p", { n = 1000 })))
    open { max_outbox = 4096 }
    local stats = uplink:stats()
    assert.same({ accepted, 501 - accepted, 0 }, { stats.queued, stats.refused, stats.dropped })
    assert.is_true(stats.bytes <= 4096 and stats.bytes > 4000)
    assert.same(support.range(1, accepted), deliver().numbers)
    push(1, 1)
  end)

  it("drops the oldest of any policy if told to, and counts each", function()
    local options = { max_outbox = 4096, when_full = "drop_oldest" }
    open(options)
    for n = 1, 5000 do push(n, n, { policy = n % 3 == 0 and "manual" or nil }) end
    support.fails("full", uplink:push("p", { text = ("x"):rep(5000) }))
    open(options)
    local dropped, numbers = uplink:stats().dropped, deliver().numbers
    table.sort(numbers)
    assert.same(support.range(dropped + 1, 5000), numbers)
    assert.is_true(#numbers > 50)
  end)

  it("spares the batch that the server may have, and tells a flush of the loss", function()
    local listener = raw.listen(where)
    open { max_outbox = 4096, when_full = "drop_oldest" }
    push(1, 3)
    listener.accept():take_envelope()
    local flushing = m2m.spawn(uplink.flush, uplink)
    push(4, 1000)
    support.fails("full", flushing:join(1))
    listener.close()
    open()
    local numbers = deliver().numbers
    assert.same({ 1, 2, 3, 4 + uplink:stats().dropped }, { table.unpack(numbers, 1, 4) })
    assert.equal(1000, #numbers + uplink:stats().dropped)
  end)

  it("has room for the newest even if the server is silent on a batch", function()
    local listener = raw.listen(where)
    open { max_outbox = 4096, when_full = "drop_oldest" }
    push(1, 200)
    listener.accept():take_envelope()
    push(201, 400)
    assert.equal(0, uplink:stats().refused)
  end)

  it("still answers commands", function()
    local server = collector(where)
    open { max_outbox = 1024, policies = { default = { manual = true } } }
    while uplink:push("p", {}) do end
    assert(server:send("dev", "@sys.commands.ReadNode", { "@sys.uplinks.default.refused" }):wait(5))
    assert.same({ refused = 1 }, server.messages[1].body)
  end)

  it("keeps a quarter as much set aside, and counts what that drops", function()
    where = collector("udp://127.0.0.1:0").address
    open { max_outbox = 20000 }
    for _ = 1, 6 do assert(uplink:push("p", { text = ("x"):rep(2000) })) end
    support.eventually(function() return uplink:stats().queued == 0 end)
    assert.same({ 2, 4 }, { uplink:stats().set_aside, uplink:stats().dropped })
  end)
end)

describe("records from before the clock is set", function()
  local TODAY = 1900000000

  local function ages(server)
    local list = {}
    for i, message in ipairs(server.messages) do list[i] = TODAY - message.body.timestamp end
    return list
  end

  before_each(function()
    support.freeze()
    support.set_wall(30)
  end)

  it("wait for the time, and leave corrected", function()
    local server = collector(where)
    open()
    push(1, 1)
    support.advance(10)
    assert(uplink:push("p", { timestamp = os.time { year = 2030, month = 1, day = 1 } }))
    assert(uplink:push("p", { timestamp = 35 }))
    support.idle()
    assert.same({}, server.messages)
    support.advance(5)
    support.set_wall(TODAY)
    push(4, 4)
    support.advance(1)
    assert(uplink:flush(5))
    assert.same({ 15, TODAY - os.time { year = 2030, month = 1, day = 1 }, 10, 0 }, ages(server))
  end)

  it("are corrected after a restart, and after a reboot if the time was known by then", function()
    local clock = require "m2m.loop.clock"
    local boot = clock.boot
    support.after_test(function() clock.boot = boot end)
    open()
    push(1, 1)
    support.advance(100)
    open()
    support.set_wall(TODAY)
    support.advance(1)
    function clock.boot() return "the next" end
    open()
    assert.same({ 100 }, ages(deliver()))
  end)

  it("leave as they are if the server is there and the time does not come", function()
    local server = collector(where)
    open { clock_wait = 20 }
    push(1, 1)
    support.eventually(function() return uplink:has_reached() end)
    local command = server:send("dev", "@sys.commands.ReadNode", { "@sys.version" })
    support.advance(1.1)
    support.eventually(function() return command.outcome.results end)
    for _ = 1, 22 do support.advance(1) end
    support.eventually(function() return server.numbers[1] end)
    assert.equal(30, server.messages[2].body.timestamp)
    assert.matches("the clock is not set", support.take_log())
  end)
end)
