local Agent = require "spec.support.agent"
local collector = require "spec.support.collector"
local directory = require "m2m.state.directory"
local m2m = require "m2m"
local m3da = require "m2m.m3da"
local process = require "spec.support.process"
local raw = require "spec.support.raw"
local support = require "spec.support"
local updates = require "spec.support.updates"
local uv = require "luv"

local RECORDS, PAGE = 6000, 4096

local read, write = updates.read, updates.write

describe("a damaged state file", function()
  local where, path

  local function open()
    return assert(m3da.uplink(m2m.tree(), { server = where, id = "dev" }))
  end

  local function fill(count)
    local uplink = open()
    for n = 1, count do assert(uplink:push("p", { n = n }, { policy = n % 2 == 0 and "manual" or nil })) end
    return uplink
  end

  --- Gives the numbers that reach the server after the damage.
  local function recover(damaged)
    write(path, damaged)
    local server, uplink = collector(where), open()
    local count = uplink:stats().queued
    assert.matches(("^error the state file was damaged .*damaged%%-1, and %d records"):format(count), support.take_log())
    assert.is_true(damaged == read(directory.chosen .. "/damaged-1/state.db"))
    assert(uplink:push("q", {}))
    assert(uplink:flush(30))
    assert.equal(count + 1, #server.messages)
    uplink:close()
    open():close()
    assert.equal("", support.take_log())
    table.sort(server.numbers)
    return server.numbers
  end

  before_each(function() where, path = raw.vacant_address(), directory.chosen .. "/state.db" end)

  for name, damage in pairs {
    ["all zeros"] = function(bytes) return ("\0"):rep(#bytes) end,
    ["empty"] = function() return "" end,
    ["text"] = function() return ("not SQLite"):rep(99) end,
  } do
    it("that is " .. name .. " is set aside whole, and the agent starts", function()
      fill(100):close()
      assert.same({}, recover(damage(read(path))))
    end)
  end

  it("that is cut short gives up the records before the cut", function()
    fill(RECORDS):close()
    local bytes = read(path)
    local numbers = recover(bytes:sub(1, #bytes * 3 // 4 + 100))
    assert.is_true(#numbers > RECORDS // 2 and #numbers < RECORDS, #numbers)
    for i = 2, #numbers do assert.is_true(numbers[i - 1] < numbers[i]) end
    assert.equal(1, numbers[1])
  end)

  it("with pages of zeros gives up all the other pages", function()
    fill(RECORDS):close()
    local bytes = read(path)
    for _, page in ipairs { 25, 31, 32, 45 } do
      bytes = bytes:sub(1, page * PAGE) .. ("\0"):rep(PAGE) .. bytes:sub((page + 1) * PAGE + 1)
    end
    local lost = RECORDS - #recover(bytes)
    assert.is_true(lost > 0 and lost <= 4 * PAGE // 28, lost)
  end)

  for _, lost in ipairs { "name = 'queues'", "name = 'outboxes'", "name IN ('queues', 'outboxes')" } do
    it("gives up every record without the table where " .. lost, function()
      fill(500):close()
      local database = assert(require("m2m.sys.sqlite").open(path))
      local pages = assert(database:run("SELECT rootpage FROM sqlite_master WHERE " .. lost))
      database:close()
      local bytes = read(path)
      for _, row in ipairs(pages) do
        bytes = bytes:sub(1, (row[1] - 1) * PAGE) .. ("\0"):rep(PAGE) .. bytes:sub(row[1] * PAGE + 1)
      end
      assert.same(support.range(1, 500), recover(bytes))
    end)
  end

  for damage, lost in pairs {
    ["UPDATE records SET sequence = -sequence WHERE sequence = 3"] = 3,
    ["UPDATE records SET bytes = 5 WHERE sequence = 3"] = 3,
    ["UPDATE queues SET released = x'00', since = 0.5"] = false,
    ["UPDATE queues SET id = 9 WHERE id = 1"] = false,
    ["UPDATE outboxes SET dropped = 'many'"] = false,
    ["ALTER TABLE records RENAME COLUMN clock TO clocj"] = false,
    ["INSERT INTO commands VALUES (1, 1, -7, x'00', NULL, NULL)"] = false,
    ["DROP TABLE commands"] = false,
    ["PRAGMA user_version = 0"] = false,
    ["PRAGMA user_version = -2"] = false,
  } do
    it("that SQLite finds sound gives up all the good records after " .. damage, function()
      fill(4):close()
      local database = assert(require("m2m.sys.sqlite").open(path))
      assert(database:run(damage))
      database:close()
      assert.same(lost and { 1, 2, 4 } or { 1, 2, 3, 4 }, recover(read(path)))
    end)
  end

  it("whose index differs from its table is found at the start", function()
    fill(4):close()
    local bytes = read(path)
    local at = assert(bytes:find("default", 2 * PAGE, true)) -- the third page is the index of the outboxes' names
    assert.same({ 1, 2, 3, 4 }, recover(bytes:sub(1, at) .. "x" .. bytes:sub(at + 2)))
  end)

  it("whose open batch names a queue twice sends each record once", function()
    fill(4):close()
    local database = assert(require("m2m.sys.sqlite").open(path))
    assert(database:run("UPDATE outboxes SET batch = ?, bounds = '1:1 1:3'", "epoch---\0\0\0\7"))
    database:close()
    local server, uplink = collector(where), open()
    assert(uplink:flush(30))
    table.sort(server.numbers)
    assert.same({ 1, 2, 3, 4 }, server.numbers)
  end)

  it("says so if the disk has no room for all that can be read", function()
    fill(RECORDS):close()
    write(path, read(path):sub(1, -PAGE - 1))
    local script = support.file("agent.lua", 'assert(require("m2m.state").durable())')
    local status, _, err = process.start {
      "sh", "-c", 'trap "" XFSZ; exec prlimit --fsize=150000 lua5.4 "$0"', script, env = { M2M_STATE = directory.chosen },
    }:wait()
    assert.equal(0, status, err)
    assert.matches("some rows of the damaged state file cannot be stored.*records could be read", err)
  end)

  it("makes an agent that finds it later restart, and salvage it", function()
    local agent = Agent.start(([[
      local uplink = assert(m3da.uplink(m2m.tree(), { server = %q, id = "dev", max_backoff = 0.05 }))
      for n = 1, uplink:stats().queued == 0 and 1000 or 0 do uplink:push("p", { n = n, text = ("x"):rep(500) }) end
      uplink.outbox.database:run "PRAGMA wal_checkpoint(TRUNCATE)"
      print "up"]]):format(where))
    agent:await("out", "up")
    local file = assert(io.open(agent.state .. "/state.db", "r+b"))
    file:seek("set", 40 * PAGE)
    assert(file:write(("\0"):rep(PAGE))):close()
    local server = collector(where)
    agent:await("err", "restarting: [^\n]*malformed.*the state file was damaged")
    support.eventually(function() return server.numbers[#server.numbers] == 1000 end)
  end)

  it("that is empty gives up what its log holds", function()
    local uplink = fill(100)
    local log = read(path .. "-wal")
    uplink:close()
    write(path .. "-wal", log)
    assert.same(support.range(1, 100), recover "")
    assert.is_true(log == read(directory.chosen .. "/damaged-1/state.db-wal"))
  end)

  it("is salvaged to the end after a crash between the steps", function()
    for moved = 0, 1 do
      directory.chosen = support.folder()
      path = directory.chosen .. "/state.db"
      fill(10):close()
      assert(uv.fs_rename(path, path .. ".new"))
      if moved == 0 then write(path, "damaged") end
      local uplink <close> = open()
      assert.equal(10, uplink:stats().queued)
      assert.matches("10 records", support.take_log())
    end
  end)
end)
