-- What every benchmark shares: rounds that alternate between contenders, and the report's rows.

local hrtime = require("luv").hrtime

local harness = { BUILD = assert(os.getenv "M2M_BUILD", "run the benchmarks with `make bench`") }

local ROUNDS = 7

---@param fn fun()
---@return number seconds
function harness.time(fn)
  collectgarbage()
  local start = hrtime()
  fn()
  return (hrtime() - start) / 1e9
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
  for i, sample in ipairs(samples) do
    table.sort(sample)
    medians[i] = sample[(ROUNDS + 1) // 2]
  end
  return table.unpack(medians)
end

---@param work string
---@param ours number
---@param peer string
---@param theirs number
---@param unit string
function harness.report(work, ours, peer, theirs, unit)
  print(("%-46s %10.0f %-6s %-10s %10.0f %7.2fx"):format(work, ours, unit, peer, theirs, ours / theirs))
end

---@class bench.Process
---@field pid integer
---@field line string the first that it printed
---@field pipe file*
local Process = {}
Process.__index = Process

function Process:__close()
  require("luv").kill(self.pid, "sigterm")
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
