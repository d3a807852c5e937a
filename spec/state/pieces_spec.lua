-- Records that are stored as several rows.

local collector = require "spec.support.collector"
local directory = require "m2m.state.directory"
local json = require "m2m.json"
local m2m = require "m2m"
local m3da = require "m2m.m3da"
local maintain = require "m2m.uplink.outbox.maintenance"
local process = require "spec.support.process"
local raw = require "spec.support.raw"
local sqlite = require "m2m.sys.sqlite"
local support = require "spec.support"

local PAGE = 4096

local function text_of(n, length)
  return ("%d\0"):format(n):rep(length):sub(1, length)
end

describe("a record of some kilobytes", function()
  local where, path

  local function open(options)
    options = options or {}
    options.server, options.id, options.max_backoff = where, "dev", 0.05
    return assert(m3da.uplink(m2m.tree(), options))
  end

  local function fill(count, length, options)
    local uplink = open(options)
    for n = 1, count do assert(uplink:push("p", { n = n, text = text_of(n, length or n * 97) })) end
    return uplink
  end

  --- Gives the numbers that arrive, each with its whole text, and how many count as dropped.
  local function deliver(uplink, length)
    local server <close> = collector(where)
    support.eventually(function() return uplink:stats().queued == 0 end)
    for _, message in ipairs(server.messages) do
      assert.is_true(text_of(message.body.n, length or message.body.n * 97) == message.body.text, message.body.n)
    end
    uplink.outbox:catch_up()
    assert.same({ 0, 0 }, { uplink:stats().bytes, uplink.outbox.database:value "SELECT count(*) FROM records" })
    return server.numbers, uplink:stats().dropped
  end

  before_each(function() where, path = raw.vacant_address(), directory.chosen .. "/state.db" end)

  it("is counted, shown and sent as one, after a restart too", function()
    local uplink = fill(100)
    local bytes = uplink:stats().bytes
    uplink:close()
    local function outbox(action)
      return select(2, process.m2m("outbox", action, "--json", "--state", directory.chosen):wait())
    end
    assert.matches(('"records":100,"bytes":%d,'):format(bytes - 100 * 16), outbox "show")
    local count = 0
    for line in outbox("export"):gmatch "[^\n]+" do
      count = count + 1
      assert.equal(text_of(count, count * 97), json.decode(line).body.text)
    end
    uplink = open()
    assert.same({ 100, 100, bytes }, { count, uplink:stats().queued, uplink:stats().bytes })
    assert.same({ support.range(1, 100), 0 }, { deliver(uplink) })
  end)

  it("is dropped whole as the oldest", function()
    local uplink = fill(20, 2000, { max_outbox = 11000, when_full = "drop_oldest" })
    assert.same({ support.range(16, 20), 15 }, { deliver(uplink, 2000) })
  end)

  it("is set aside whole, and can be tried again", function()
    local uplink = fill(3, 2000)
    local outbox = uplink.outbox
    assert(require "m2m.uplink.outbox.next_batch"(outbox, { max_count = 2, max_size = math.maxinteger }))
    assert(outbox:set_aside "refused")
    assert.equal(2, maintain { action = "retry" })
    assert.same({ { 1, 2, 3 }, 0 }, { deliver(uplink, 2000) })
  end)

  it("is known by its mark", function()
    local outbox, marks = fill(3, 2000).outbox, require "m2m.uplink.outbox.marks"
    local sent = assert(require "m2m.uplink.outbox.next_batch"(outbox, { max_count = 2, max_size = math.maxinteger }))
    assert(marks.apply(outbox, marks.of(sent), false))
    assert.equal(1, outbox:total "count")
  end)

  for _, damage in ipairs {
    "UPDATE records SET bytes = zeroblob(length(bytes)) WHERE sequence = 1.25",
    "UPDATE records SET sequence = 1.875 WHERE sequence = 1.125",
    "UPDATE records SET size = size + 1 WHERE sequence = 2",
    "DELETE FROM records WHERE sequence = 1.125",
  } do
    it("is dropped alone, before it leaves, after " .. damage, function()
      local uplink = fill(3, 2000)
      assert(uplink.outbox.database:run(damage))
      if damage:find "size" then uplink:close() uplink = open() end
      assert.same({ { 1, 3 }, 1 }, { deliver(uplink, 2000) })
    end)
  end

  for _, damage in ipairs {
    "UPDATE records SET bytes = zeroblob(length(bytes)) WHERE sequence > 1 AND sequence < 2",
    "UPDATE records SET sequence = 2.5 WHERE sequence = 1.25",
    "UPDATE records SET sequence = 9 WHERE sequence = 1.125",
    "DELETE FROM records WHERE sequence = 1.25",
    "DELETE FROM records WHERE sequence = 2",
  } do
    it("is dropped alone, at the start, after " .. damage, function()
      fill(3, 2000):close()
      local database = assert(sqlite.open(path))
      assert(database:run(damage))
      database:close()
      local uplink = open()
      assert.same({ 2, 6 }, { uplink:stats().queued, uplink.outbox.database:value "SELECT count(*) FROM records" })
      assert.same({ { 1, 3 }, 1 }, { deliver(uplink, 2000) })
    end)
  end

  it("is salvaged from between pages of zeros, and those that are lost are counted", function()
    fill(100, 2000):close()
    local file = assert(io.open(path, "r+b"))
    for _, page in ipairs { 25, 45 } do assert(file:seek("set", page * PAGE) and file:write(("\0"):rep(PAGE))) end
    file:close()
    local numbers, dropped = deliver(open(), 2000)
    assert.is_true(dropped > 0 and dropped <= 8, dropped)
    assert.equal(100, #numbers + dropped)
    assert.matches(("%d records could be read"):format(#numbers), support.take_log())
  end)
end)
