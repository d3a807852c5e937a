-- Durable pushes, beside bare SQLite inserts of records of the same size with the same syncing.

local directory = require "m2m.state.directory"
local harness = require "bench.harness"
local m2m = require "m2m"
local m3da = require "m2m.m3da"
local sqlite = require "m2m.sys.sqlite"

local COUNTS = { full = 1000, normal = 10000 }

---@param count integer
---@return table[] bodies
local function draw_bodies(count)
  local bodies = {}
  for i = 1, count do bodies[i] = { temperature = math.random(0, 1000) / 10, rpm = math.random(9000) } end
  return bodies
end

---@param durability "full"|"normal"
---@param count integer
---@return fun(): number pushes a second
local function ours(durability, count)
  return function()
    local folder <close> = harness.folder()
    directory.chosen = folder.path
    local server <close> = assert(m3da.listen("tcp://127.0.0.1:0", { on_batch = function() end }))
    local uplink <close> =
      assert(m3da.uplink(m2m.tree(), { server = server.address, id = "bench", durability = durability }))
    local bodies = draw_bodies(count)
    local seconds = harness.time(function()
      for i = 1, count do assert(uplink:push("boiler", bodies[i])) end
    end)
    assert(uplink:flush(60) and uplink:stats().accepted == count, "records were lost")
    return count / seconds
  end
end

---@param durability "full"|"normal"
---@param count integer
---@return fun(): number inserts a second
local function bare(durability, count)
  return function()
    local folder <close> = harness.folder()
    local database, records = assert(sqlite.open(folder.path .. "/bare.db")), draw_bodies(count)
    assert(database:run "PRAGMA journal_mode = WAL" and database:run("PRAGMA synchronous = " .. durability))
    assert(database:run "CREATE TABLE records (id INTEGER PRIMARY KEY, bytes BLOB)")
    for i, body in ipairs(records) do
      body.timestamp = os.time()
      records[i] = require("m2m.m3da.wire.envelope").encode_message { path = "boiler", body = body }
    end
    local seconds = harness.time(function()
      for i = 1, count do assert(database:run("INSERT INTO records VALUES (?, ?)", i, records[i])) end
    end)
    assert(database:run "SELECT count(*) FROM records"[1][1] == count, "rows were lost")
    database:close()
    return count / seconds
  end
end

math.randomseed(1)
for _, durability in ipairs { "full", "normal" } do
  local count = COUNTS[durability]
  local a, b = harness.medians { ours(durability, count), bare(durability, count) }
  harness.report(("Pushes, durability %s"):format(durability), a, "SQLite", b, "/s")
end
local a, b = harness.medians { ours("normal", 10 * COUNTS.normal), ours("normal", COUNTS.normal) }
harness.report("Pushes, ten times as many", a, "m2m", b, "/s")
