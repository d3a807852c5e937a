-- What every benchmark shares: rounds that alternate between contenders, and the report's rows.

local resources = require "m2m.loop.resources"
local uv = require "luv"

local hrtime = uv.hrtime

local harness = { BUILD = assert(os.getenv "M2M_BUILD", "run the benchmarks with `make bench`") }

harness.M2M = ("'%s/bin/m2m'"):format(harness.BUILD)

local ROUNDS = 7

---@param fn fun()
---@return number seconds
function harness.time(fn)
  collectgarbage()
  local start = hrtime()
  fn()
  return (hrtime() - start) / 1e9
end

---@param sample number[] is sorted
---@return number
function harness.median(sample)
  table.sort(sample)
  return sample[(#sample + 1) // 2]
end

---Takes each contender in turn in every round, so that a change in the machine's load hits all.
---@param contenders (fun(): number)[] each gives a measurement
---@return number ... the median of each
function harness.medians(contenders)
  local samples, medians = {}, {}
  for round = 1, ROUNDS do
    for i, measure in ipairs(contenders) do
      samples[i] = samples[i] or {}
      samples[i][round] = measure()
    end
  end
  for i, sample in ipairs(samples) do medians[i] = harness.median(sample) end
  return table.unpack(medians)
end

---@param a any
---@param b any
---@return boolean
function harness.same(a, b)
  if type(a) ~= "table" or type(b) ~= "table" then return a == b end
  for key in pairs(b) do
    if a[key] == nil then return false end
  end
  for key, value in pairs(a) do
    if not harness.same(value, b[key]) then return false end
  end
  return true
end

---@param work string
---@param ours number
---@param peer string
---@param theirs number
---@param unit string
function harness.report(work, ours, peer, theirs, unit)
  print(("%-46s %10.0f %-6s %-10s %10.0f %7.2fx"):format(work, ours, unit, peer, theirs, ours / theirs))
end

---@param command string
---@return string output of a command that must succeed
function harness.output(command)
  local pipe = assert(io.popen(command))
  local output = pipe:read "a"
  assert(pipe:close(), "this failed: " .. command)
  return output
end

---@return {path: string} folder that is removed when it is closed
function harness.folder()
  local path = assert(uv.fs_mkdtemp(uv.os_tmpdir() .. "/m2m-bench-XXXXXX"))
  local function remove() harness.output(("rm -r '%s'"):format(path)) end
  return setmetatable({ path = path }, { __close = remove })
end

---@return integer port on loopback that is free for now
function harness.vacant_port()
  local socket = resources.handle(uv.new_tcp())
  assert(socket:bind("127.0.0.1", 0))
  local port = socket:getsockname().port
  resources.close_handle(socket)
  return port
end

---@param pid integer
---@param field? string of /proc/PID/status; VmRSS unless given
---@return integer bytes
function harness.resident(pid, field)
  local status = io.lines(("/proc/%d/status"):format(pid), "a")()
  return 1024 * tonumber(status:match((field or "VmRSS") .. ":%s*(%d+)"))
end

---@class bench.Process
---@field pid integer
---@field line string the first that it printed
---@field pipe file*
local Process = {}
Process.__index = Process

function Process:__close()
  uv.kill(self.pid, "sigterm")
  self.pipe:close()
end

---Starts a server that prints a line once it is ready.
---@param command string
---@return bench.Process
function harness.start(command)
  local pipe = assert(io.popen("echo $$; exec " .. command))
  local pid = math.tointeger(tonumber(pipe:read "l"))
  return setmetatable({ pipe = pipe, pid = pid, line = assert(pipe:read "l", command) }, Process)
end

return harness
