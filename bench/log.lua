-- What a day of logging writes to the disk, beside a file that gets every line. The agent's clock is
-- moved by hand, and both files are synced each 30 s of it, as the kernel would write them back.

local harness = require "bench.harness"

local SCRIPT = [[
local m2m, clock, log, uv = require "m2m", require "m2m.loop.clock", require "m2m.base.log", require "luv"
local folder, period, is_ours = arg[1], tonumber(arg[2]), arg[3] == "ours"
local DAY, WRITE_BACK, path = 86400, 30, folder .. (is_ours and "/recent.log" or "/plain.log")
local plain = not is_ours and assert(io.open(path, "a"))
if plain then function log.store(entry) return plain:write(entry):flush() ~= nil end end
function log.sink() end
local function written() return tonumber(io.lines("/proc/self/io", "a")():match "\nwrite_bytes: (%d+)") end
local start, before, elapsed, size = clock.now(), written(), 0, 0
function clock.now() return start + elapsed end
while elapsed < DAY do
  m2m.log.warn("the sensor at %d did not answer within its time, so its value is stale", elapsed // 1)
  if (elapsed + period) // WRITE_BACK > elapsed // WRITE_BACK and uv.fs_stat(path).size ~= size then
    local file = assert(uv.fs_open(path, "r", 0))
    size = assert(uv.fs_fdatasync(file) and uv.fs_fstat(file)).size
    uv.fs_close(file)
  end
  elapsed = elapsed + period
end
print(written() - before)
]]

---@param period number seconds between lines
---@param whose "ours"|"plain"
---@return number kibibytes that the kernel counts as bound for the disk
local function run(period, whose)
  local folder <close> = harness.folder()
  local script = folder.path .. "/agent.lua"
  assert(assert(io.open(script, "w")):write(SCRIPT)):close()
  local command = "%s run '%s' --state '%s' -- '%s' %s %s"
  return harness.output(command:format(harness.M2M, script, folder.path, folder.path, period, whose)) / 1024
end

local CASES = { { "8 lines a second", 0.125 }, { "a line each 30 s", 30 }, { "a line an hour", 3600 } }
for _, case in ipairs(CASES) do
  harness.report("A day's log, at " .. case[1], run(case[2], "ours"), "A file", run(case[2], "plain"), "KiB")
end
