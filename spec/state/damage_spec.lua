-- What a flipped bit costs. $FLIPS sets how many of each kind are tried, and prints what came of them.

local collector = require "spec.support.collector"
local directory = require "m2m.state.directory"
local m2m = require "m2m"
local m3da = require "m2m.m3da"
local raw = require "spec.support.raw"
local sqlite = require "m2m.sys.sqlite"
local support = require "spec.support"
local updates = require "spec.support.updates"

local RECORDS, FLIPS, FRAME = 300, tonumber(os.getenv "FLIPS" or 12), 4120

local read, write = updates.read, updates.write

local function flip(bytes, bit)
  local at = bit // 8 + 1
  return bytes:sub(1, at - 1) .. string.char(bytes:byte(at) ~ 1 << bit % 8) .. bytes:sub(at + 1)
end

local function text_of(n)
  return ("reading %d of the boiler"):format(n)
end

local function open(where)
  return assert(m3da.uplink(m2m.tree(), { server = where or raw.vacant_address(), id = "dev" }))
end

--- Gives the files of a full outbox: as a kill leaves them, and as a stop does.
local function fill()
  local uplink, path = open(), directory.chosen .. "/state.db"
  for n = 1, RECORDS do assert(uplink:push("p", { n = n, text = text_of(n), timestamp = 1800000000 + n })) end
  local killed = { db = read(path), wal = read(path .. "-wal") }
  uplink:close()
  return killed, { db = read(path) }
end

--- Starts from those files, and gives how many records never came, how many count as dropped, and the log.
local function recover(db, wal)
  directory.chosen = support.folder()
  write(directory.chosen .. "/state.db", db)
  if wal then write(directory.chosen .. "/state.db-wal", wal) end
  local server <close> = collector()
  local uplink <close> = open(server.address)
  uplink:flush(10)
  for i, message in ipairs(server.messages) do
    local n = message.body.n
    assert.same({ "p", { n = n, text = text_of(n), timestamp = 1800000000 + n } }, { message.path, message.body })
    assert.is_true(i == 1 or n > server.numbers[i - 1])
  end
  return RECORDS - #server.messages, uplink:stats().dropped, support.take_log()
end

describe("a flipped bit", function()
  local function try_flips(name, size, attempt)
    math.randomseed(7)
    local by_loss = {}
    for _ = 1, FLIPS do
      local bit = math.random(0, size * 8 - 1)
      local lost, dropped, log = attempt(bit)
      assert.equal(lost, dropped, ("bit %d: %s"):format(bit, log))
      assert.is_true(lost == 0 or log:find "damage" ~= nil, bit)
      by_loss[lost] = (by_loss[lost] or 0) + 1
    end
    for lost, count in pairs(os.getenv "FLIPS" and by_loss or {}) do
      io.stderr:write(("%s: %d flips lost %d\n"):format(name, count, lost))
    end
  end

  it("in the database delivers nothing wrong, and all that it costs is logged and counted", function()
    local _, stopped = fill()
    try_flips("database", #stopped.db, function(bit) return recover(flip(stopped.db, bit)) end)
  end)

  it("in the log after a kill does the same", function()
    local killed = fill()
    try_flips("log", #killed.wal, function(bit) return recover(killed.db, flip(killed.wal, bit)) end)
  end)

  it("in a record costs that record alone", function()
    local _, stopped = fill()
    local lost, dropped, log = recover(flip(stopped.db, stopped.db:find(text_of(299), 1, true) * 8))
    assert.same({ 1, 1, "warn damaged records are dropped from the outbox: 1" }, { lost, dropped, log })
  end)

  it("in the schema or the file's header costs no record", function()
    local _, stopped = fill()
    for _, at in ipairs { 3, 17, 100, stopped.db:find("TABLE records", 1, true) } do
      assert.equal(0, (recover(flip(stopped.db, at * 8 + 2))), at)
    end
  end)

  it("in any field of the log's header, or of a frame's, costs no record", function()
    local killed = fill()
    for _, at in ipairs { 2, 17, 30, 32 + 90 * FRAME + 1, 32 + 90 * FRAME + 9, 32 + 90 * FRAME + 17 } do
      local lost, _, log = recover(killed.db, flip(killed.wal, at * 8 + 1))
      assert.equal(0, lost, at)
      assert.matches("is repaired", log)
    end
  end)

  it("in a record of a running agent is found before the record leaves", function()
    local where = raw.vacant_address()
    local uplink = open(where)
    for n = 1, 3 do assert(uplink:push("p", { n = n })) end
    assert(uplink.outbox.database:run "UPDATE records SET bytes = x'00' WHERE sequence = 2")
    local server = collector(where)
    support.eventually(function() return uplink:stats().queued == 0 end)
    assert.same({ { 1, 3 }, 1 }, { server.numbers, uplink:stats().dropped })
  end)

  it("in a leaf that persists, or in a key, is never taken for its value", function()
    local state = require "m2m.state"
    local uplink = open()
    local secrets = require("m2m.uplink.secrets").new(uplink.outbox)
    assert(secrets:set("key", "sixteen bytes...", true))
    assert(require("m2m.state.leaves").write("x", "warm", true))
    require("m2m.loop.resources").close_all()
    local path = directory.chosen .. "/" .. state.FILE
    write(path, (read(path):gsub("sixteen", "sixteeo"):gsub("warm", "worm")))
    assert.is_nil(require("m2m.uplink.secrets").new(open().outbox):get "key")
    assert.equal("cold", m2m.tree { x = { value = "cold", persist = true } }:get "x")
    assert.matches("stored key is damaged.*that of x is damaged", support.take_log())
  end)
end)

describe("a block of zeros", function()
  local function zero(bytes, at, size) return bytes:sub(1, at) .. ("\0"):rep(size) .. bytes:sub(at + size + 1) end

  it("in the database costs its records, which are counted", function()
    local _, stopped = fill()
    local lost, dropped = recover(zero(stopped.db, #stopped.db - 4096, 4096))
    assert.is_true(lost > 0 and lost < 100, lost)
    assert.equal(lost, dropped)
  end)

  it("in a page of the log that was written again later costs nothing", function()
    local killed = fill()
    assert.equal(0, (recover(killed.db, zero(killed.wal, 32 + 41 * FRAME - 512, 512))))
  end)

  it("over a frame's header ends the log there, and is logged and counted", function()
    local killed = fill()
    local lost, dropped, log = recover(killed.db, zero(killed.wal, 32 + 200 * FRAME, 512))
    assert.is_true(lost > 0 and math.abs(lost - dropped) <= 1, lost .. " " .. dropped)
    assert.matches("commits are lost", log)
  end)
end)

describe("a row's checksum", function()
  it("is the same on every machine and in every release", function()
    local database = assert(sqlite.open ":memory:")
    assert.same({ { 1268806627 } }, database:run("SELECT checksum(?, ?, NULL)", -2, "abc"))
    database:close()
  end)
end)
