local fleets = require "spec.support.fleet"
local m2m = require "m2m"
local support = require "spec.support"

local NOW, DAY = 1800000000, 86400
local TEN_YEARS = 3650 * DAY

describe("a fleet whose clock jumps", function()
  local fleet, db, command

  local function start(time)
    if fleet then fleet:close() end
    support.set_wall(time)
    support.take_log()
    fleet = fleets.open { db = db, retention = 90 * DAY }
  end

  local function pass(seconds)
    support.advance(seconds)
    support.run_for(2)
  end

  local function standing()
    return { #fleets.values(fleet, "dev", "m.v"), fleet:command(command.id).state }
  end

  before_each(function()
    db, fleet = support.folder() .. "/fleet.db", nil
    start(NOW)
    fleets.post(fleet, "dev", { { path = "m", body = { v = { 1, 2, 3 }, timestamp = { NOW - 2, NOW - 1, NOW } } } })
    command = assert(fleet:send("dev", "go"))
  end)

  it("loses nothing to a brief start ten years ahead, and warns both ways", function()
    start(NOW + TEN_YEARS)
    pass(3)
    assert.matches("clock has jumped 3650.0 days ahead", support.take_log())
    assert.same({}, fleets.post(fleet, "dev", {}).messages)
    start(NOW + TEN_YEARS + 10)
    pass(3)
    assert.matches("clock jumped before this start", support.take_log())
    start(NOW + 60)
    assert.matches("clock has jumped 3650.0 days back", support.take_log())
    pass(3700)
    assert.same({ 3, "queued" }, standing())
    assert.equal(1, #fleets.post(fleet, "dev", {}).messages)
  end)

  it("sends a connected device what seemed overdue, once the clock is right again", function()
    support.set_wall(NOW + TEN_YEARS)
    fleets.device(fleet, "dev", m2m.tree { go = { command = function() end } })
    fleets.report(fleet, "dev", "other", { v = 1 })
    pass(60)
    assert.same({ 3, "queued" }, standing())
    support.set_wall(NOW + 60)
    fleets.eventually(function() return fleet:command(command.id).state == "done" end)
  end)

  it("takes new commands after long downtime, and does its chores after an hour of running in all", function()
    start(NOW + 100 * DAY)
    assert(fleet:send("dev", "new"))
    local messages = fleets.post(fleet, "dev", {}).messages
    assert.same({ 1, "new" }, { #messages, messages[1].path })
    pass(3000)
    start(NOW + 100 * DAY + 3010)
    pass(500)
    assert.same({ 3, "queued" }, standing())
    pass(200)
    assert.same({ 0, "expired" }, standing())
  end)

  it("sees no jump in days of running with no device, or in a stop of under a day", function()
    pass(8 * DAY)
    start(NOW + 8.9 * DAY)
    pass(3)
    assert.same({ "", { 3, "expired" } }, { support.take_log(), standing() })
  end)

  it("goes by its devices' last contact if it has stored no reading of the clock", function()
    fleet.store.database:write "DELETE FROM bookmarks"
    assert(fleet.store:settle())
    local backup = support.folder() .. "/backup.db"
    assert(fleet.store.database.file.reader:run(("VACUUM INTO '%s'"):format(backup)))
    db = backup
    start(NOW + TEN_YEARS)
    pass(3)
    assert.same({ 3, "queued" }, standing())
  end)
end)
