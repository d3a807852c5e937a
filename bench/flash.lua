-- What a connected agent writes for each reading, beside a bare SQLite insert that is synced as often.
-- Time runs 50 times as fast: a reading each 20 ms, and `sync_within` to match.

local harness = require "bench.harness"
local m2m = require "m2m"
local m3da = require "m2m.m3da"

local COMMON = [[
local m2m, folder, address, password = require "m2m", ...
local COUNT, PERIOD, PER_SYNC = 1100, 0.02, 5
local function counts()
  local text = io.lines("/proc/self/io", "a")()
  return tonumber(text:match "\nwrite_bytes: (%d+)"), tonumber(text:match "wchar: (%d+)")
end
local measure = function(store, is_paced)
  local stored, passed = counts()
  for n = 1, COUNT do
    store(n)
    if is_paced then m2m.sleep(PERIOD) end
  end
  local stored_after, passed_after = counts()
  local result = ("%d %d %d"):format(stored_after - stored, passed_after - passed, COUNT)
  io.open(folder .. "/result", "w"):write(result):close()
  m2m.stop()
end
]]

local OURS = [[
local uplink = assert(require("m2m.m3da").uplink(m2m.tree(), {
  server = address, id = "bench", password = password, sync_within = PER_SYNC * PERIOD,
}))
measure(function(n) assert(uplink:push("boiler", { temperature = n / 10 })) end, true)
]]

local BARE = [[
local database = assert(require("m2m.sys.sqlite").open(folder .. "/bare.db"))
assert(database:run "PRAGMA journal_mode = WAL" and database:run "PRAGMA synchronous = NORMAL")
assert(database:run "CREATE TABLE records (id INTEGER PRIMARY KEY, bytes BLOB)")
measure(function(n)
  assert(database:run("INSERT INTO records VALUES (?, randomblob(48))", n))
  if n % PER_SYNC == 0 then assert(database:sync()) end
end)
]]

---The server is in this process, so the loop runs while the agent does.
---@param source string
---@param password? string
---@return number stored bytes a reading that the kernel counts as bound for the disk
---@return number passed bytes a reading that were passed to `write`
local function run(source, password)
  local folder <close> = harness.folder()
  ---@type any
  local options = { on_batch = function() end, credentials = password and { bench = password } }
  local server <close> = assert(m3da.listen("tcp://127.0.0.1:0", options))
  local script = folder.path .. "/agent.lua"
  assert(assert(io.open(script, "w")):write(COMMON, source)):close()
  local agent <close> = assert(io.popen(("%s run '%s' --state '%s' -- '%s' %s %s; echo >>'%s/result'")
    :format(harness.M2M, script, folder.path, folder.path, server.address, password or "", folder.path)))
  while not require("luv").fs_stat(folder.path .. "/result") do m2m.sleep(0.1) end
  assert(agent:read "a")
  local stored, passed, count = io.lines(folder.path .. "/result", "n", "n", "n")()
  assert(count, "the agent failed")
  return stored / count, passed / count
end

local bare_stored, bare_passed = run(BARE)
for _, case in ipairs { { "" }, { ", signed", "secret" } } do
  local stored, passed = run(OURS, case[2])
  harness.report("Bytes to the disk for a reading" .. case[1], stored, "SQLite", bare_stored, "B")
  harness.report("Bytes to write() for a reading" .. case[1], passed, "SQLite", bare_passed, "B")
end
