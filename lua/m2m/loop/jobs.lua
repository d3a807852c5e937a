-- Work that is put off until just before the loop sleeps, such as gathered writes.

local log = require "m2m.base.log"

local jobs = {}

local queued, count, spare = {}, 0, {}

---@param problem any
local function report(problem)
  log.failure("m2m", tostring(problem), debug.traceback(nil, 2))
end

---For every callback from luv, which would end the process on an error.
---@param fn function
---@param ... any
---@return boolean succeeded
function jobs.protect(fn, ...)
  return (xpcall(fn, report, ...))
end

---@generic T
---@param fn fun(argument: T) not a task, so it must not wait
---@param argument T not nil
function jobs.defer(fn, argument)
  queued[count + 1], queued[count + 2] = fn, argument
  count = count + 2
end

---@return boolean
function jobs.waiting()
  return count > 0
end

---Does the jobs that are waiting, but not those that they defer.
function jobs.run()
  local batch, size = queued, count
  queued, count, spare = spare, 0, batch
  for i = 1, size, 2 do
    local fn, argument = batch[i], batch[i + 1]
    batch[i], batch[i + 1] = false, false
    xpcall(fn, report, argument)
  end
end

return jobs
