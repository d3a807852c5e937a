-- Values a second that `m2m fleet` stores for 1,000 devices, beside bare SQLite inserts of the same
-- values with the same syncing and as many to a commit.

local Future = require "m2m.loop.future"
local envelope = require "m2m.m3da.wire.envelope"
local harness = require "bench.harness"
local resources = require "m2m.loop.resources"
local rig = require "bench.fleet_rig"
local sqlite = require "m2m.sys.sqlite"

local DEVICES, START = 1000, 1800000000
local KEYS = { "temperature", "pressure", "rpm", "flow" }
local LIMITS = envelope.limits {}

-- The rows in an envelope, and the envelopes from each device in a round. They add to one history, so
-- the later ones find each path on pages of its own, as it is on a server that has run for a while.
local SHAPES = { { rows = 50, turns = 1 }, { rows = 10, turns = 3 }, { rows = 1, turns = 4 } }

-- The fleet's own settings, but for those that concern secrets.
local BARE_SCHEMA = {
  "PRAGMA journal_mode = WAL", "PRAGMA synchronous = FULL", "PRAGMA cache_size = -32768",
  "PRAGMA wal_autocheckpoint = 8192", "CREATE TABLE history (series INTEGER, time INTEGER, value)",
  "CREATE INDEX by_series ON history (series, time)",
}

---@class bench.Load
---@field next_row integer
---@field values integer so far
---@field sum number of each value times a weight that its time gives

---@param load bench.Load
---@param shape {rows: integer, turns: integer}
---@return table[][] bodies of one round, by turn and device; each key has a column
local function draw_round(load, shape)
  local round = {}
  for turn = 1, shape.turns do
    round[turn] = {}
    for device = 1, DEVICES do
      local body = { timestamp = {} }
      for row = 1, shape.rows do body.timestamp[row] = START + load.next_row + row end
      for k, key in ipairs(KEYS) do
        body[key] = {}
        for row, time in ipairs(body.timestamp) do
          body[key][row] = k % 2 == 0 and math.random(9000) or math.random(4000) / 4
          load.sum = load.sum + body[key][row] * (time % 7 + 1)
        end
      end
      round[turn][device] = body
    end
    load.next_row = load.next_row + shape.rows
  end
  load.values = load.values + shape.turns * DEVICES * shape.rows * #KEYS
  return round
end

---@param path string
---@param load bench.Load
local function check_history(path, load)
  local database = assert(sqlite.open(path, true))
  local row = assert(database:run(
    "SELECT count(*), count(DISTINCT series), total(value * (time % 7 + 1)) FROM history"))[1]
  database:close()
  assert(row[1] == load.values and row[2] == DEVICES * #KEYS and row[3] == load.sum, path .. " is wrong")
end

---Each device has one envelope on its way, and sends the next when that has had status 200.
---@param port integer
---@return fun(round: table[][]): number send gives the seconds that it took
---@return userdata[] sockets
local function connect_devices(port)
  local sockets, queues, count, left, ended = {}, {}, 0, 0, nil
  for device = 1, DEVICES do
    sockets[device] = rig.connect(port, function(bytes)
      local queue = queues[device]
      local reply = bytes and envelope.parse(bytes, LIMITS)
      if not reply or reply.header.status ~= 200 then return ended:resolve(nil, "a batch was refused") end
      left = left - 1
      if queue[1] then sockets[device]:write(table.remove(queue, 1)) end
      if left == 0 then ended:resolve(true) end
    end)
  end
  return function(round)
    for device = 1, DEVICES do
      queues[device] = {}
      for turn, bodies in ipairs(round) do
        queues[device][turn] = rig.request("device-" .. device, count + turn, bodies[device])
      end
    end
    count, left, ended = count + #round, #round * DEVICES, Future.new()
    return harness.time(function()
      for device, socket in ipairs(sockets) do socket:write(table.remove(queues[device], 1)) end
      assert(ended:wait(120))
    end)
  end, sockets
end

---@param database userdata
---@param round table[][]
---@param commits integer
---@return number seconds
local function insert_bare(database, round, commits)
  local total, done, committed = #round * DEVICES, 0, 0
  return harness.time(function()
    assert(database:run "BEGIN")
    for _, bodies in ipairs(round) do
      for device, body in ipairs(bodies) do
        for k, key in ipairs(KEYS) do
          local series, column, times = device * #KEYS + k, body[key], body.timestamp
          for row = 1, #times do
            assert(database:run("INSERT INTO history VALUES (?, ?, ?)", series, times[row], column[row]))
          end
        end
        done = done + 1
        if done * commits // total > committed then
          committed = committed + 1
          assert(database:run "COMMIT" and (done == total or database:run "BEGIN"))
        end
      end
    end
  end)
end

math.randomseed(7)
local folder <close> = harness.folder()
local server <close> = rig.start(folder.path)
local bare, send, sockets = assert(sqlite.open(folder.path .. "/bare.db")), connect_devices(server.port)
for _, sql in ipairs(BARE_SCHEMA) do assert(bare:run(sql)) end
local load = { next_row = 0, values = 0, sum = 0 }

for _, shape in ipairs(SHAPES) do
  local values, round, commits = shape.turns * DEVICES * shape.rows * #KEYS, nil, nil
  local ours, theirs = harness.medians {
    function()
      round, commits = draw_round(load, shape), rig.metric(server, "commits_total")
      local seconds = send(round)
      commits = rig.metric(server, "commits_total") - commits
      return values / seconds
    end,
    function() return values / insert_bare(bare, round, commits) end,
  }
  local work = ("Fleet ingest, %d values to an envelope"):format(shape.rows * #KEYS)
  harness.report(work, ours, "SQLite", theirs, "/s")
end

bare:close()
for _, socket in ipairs(sockets) do resources.close_handle(socket) end
check_history(server.db, load)
check_history(folder.path .. "/bare.db", load)
