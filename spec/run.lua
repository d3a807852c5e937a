-- Runs each test file whose path holds one of the arguments, or all of them: *_test.lua with
-- luaunit and *_spec.lua with busted. Each has a process of its own, and reports in TAP.
-- An argument that starts with a dash leaves files out.

local uv = require "luv"

-- Most tests spend their time waiting, so more run at once than there are processors.
local AT_ONCE = tonumber(os.getenv "JOBS") or #uv.cpu_info() + 1
-- These start only while a processor is idle, so that tests which keep time are not crowded.
local SPARE = os.getenv "JOBS" and 0 or 3
local LOOK_MS, ENOUGH_IDLE = 200, 0.4
local TIME_LIMIT = 180

-- The long files start first, so that none ends alone. Those that compile take turns with those that wait,
-- and two that compile the same are far apart, so that the second finds it in the compiler's cache.
local FIRST = {
  "install/deb", "agent/update_trial", "agent/reload", "install/rocks", "state/crash", "agent/limits",
  "install/upgrade_make", "release/m3da", "fleet/console", "port/s390x", "release/database", "state/salvage",
  "install/make", "m3da/poor_links", "release/updates", "port/armhf", "m3da/update", "release/state",
  "host/library", "docs/examples", "port/arm64", "agent/update_", "install/upgrade", "state/", "release/", "test/", "types/",
}

local function is_wanted(path)
  local has_choice, is_chosen = false, false
  for _, argument in ipairs(arg) do
    local dash, part = argument:match "^(%-?)(.*)"
    local matches = path:find(part, 1, true)
    if dash == "" then has_choice, is_chosen = true, is_chosen or matches elseif matches then return false end
  end
  return is_chosen or not has_choice
end

local function rank(path)
  for place, start in ipairs(FIRST) do
    if path:find("spec/" .. start, 1, true) then return place end
  end
  return #FIRST + 1
end

local function starts_before(a, b)
  if rank(a) ~= rank(b) then return rank(a) < rank(b) end
  return a < b
end

local function find_files()
  local files = {}
  local listing <close> = assert(io.popen "find spec -name '*_test.lua' -o -name '*_spec.lua'")
  for path in listing:lines() do files[#files + 1] = is_wanted(path) and path or nil end
  table.sort(files, starts_before)
  return files
end

local function arguments_for(path)
  if path:find "_test%.lua$" then return { path, "--output", "tap" } end
  return { "spec/support/busted.lua", "--no-auto-insulate", path, "--output", "TAP" }
end

local totals = { passed = 0, failed = 0, skipped = 0 }

local function report(path, output, succeeded, seconds)
  local counts, details = { passed = 0, failed = 0, skipped = 0 }, {}
  for line in output:gmatch "[^\n]+" do
    local outcome = line:find "^not ok" and "failed" or line:find "^ok.*# SKIP" and "skipped"
      or line:find "^ok" and "passed"
    if outcome then counts[outcome] = counts[outcome] + 1 end
    if outcome ~= "passed" then details[#details + 1] = "    " .. line end
  end
  -- A crash, a leak or a file with no tests is a failure too.
  if not succeeded or counts.passed + counts.skipped == 0 then counts.failed = math.max(counts.failed, 1) end
  if seconds >= TIME_LIMIT then details[#details + 1] = "    It was stopped at the time limit." end
  print(("%-4s %-44s %4d %5.1f s"):format(counts.failed > 0 and "FAIL" or "ok", path, counts.passed, seconds))
  if counts.failed + counts.skipped > 0 then print(table.concat(details, "\n")) end
  for outcome, count in pairs(counts) do totals[outcome] = totals[outcome] + count end
end

local files, groups, running = find_files(), {}, 0

-- Each file leads a process group, so that what it leaves behind can be ended with it.
local function run_next()
  local path = table.remove(files, 1)
  if not path then return end
  local output, name = assert(uv.fs_mkstemp(uv.os_tmpdir() .. "/m2m-test-XXXXXX"))
  local options = { args = arguments_for(path), stdio = { nil, output, output }, detached = true }
  local timer, started, child, pid = uv.new_timer(), uv.hrtime(), nil, nil
  assert(uv.fs_unlink(name))
  child, pid = assert(uv.spawn(arg[-1], options, function(status, signal)
    uv.kill(-pid, "sigkill")
    groups[pid], running = nil, running - 1
    local text = assert(uv.fs_read(output, uv.fs_fstat(output).size, 0))
    report(path, text, status == 0 and signal == 0, (uv.hrtime() - started) / 1e9)
    uv.fs_close(output)
    timer:close()
    child:close()
    if running < AT_ONCE then run_next() end
  end))
  groups[pid], running = true, running + 1
  timer:start(TIME_LIMIT * 1000, 0, function() uv.kill(-pid, "sigkill") end)
end

local function idle_milliseconds()
  local total = 0
  for _, processor in ipairs(uv.cpu_info()) do total = total + processor.times.idle end
  return total
end

local function use_idle_processors()
  local timer, before = uv.new_timer(), idle_milliseconds()
  timer:start(LOOK_MS, LOOK_MS, function()
    local now = idle_milliseconds()
    if now - before > ENOUGH_IDLE * LOOK_MS and running < AT_ONCE + SPARE then run_next() end
    before = now
  end)
  timer:unref()
end

-- An agent that is killed leaves its waiting log entries in $RUNTIME_DIRECTORY, or else in /dev/shm for good.
local in_ram = uv.fs_access("/dev/shm", "w") and "/dev/shm" or uv.os_tmpdir()
local runtime_folder = assert(uv.fs_mkdtemp(in_ram .. "/m2m-test-XXXXXX"))

local function remove_runtime_folder()
  os.execute(("rm -rf '%s'"):format(runtime_folder))
end

for _, name in ipairs { "sigint", "sigterm", "sighup" } do
  local signal = uv.new_signal()
  signal:start(name, function()
    for pid in pairs(groups) do uv.kill(-pid, "sigkill") end
    remove_runtime_folder()
    os.exit(false)
  end)
  signal:unref()
end

assert(uv.os_setenv("RUNTIME_DIRECTORY", runtime_folder))
io.stdout:setvbuf "line"
for _ = 1, AT_ONCE do run_next() end
use_idle_processors()
uv.run()
remove_runtime_folder()
if totals.skipped > 0 then print(("%d skipped"):format(totals.skipped)) end
print(("%d passed, %d failed"):format(totals.passed, totals.failed))
os.exit(totals.failed == 0 and totals.passed > 0)
