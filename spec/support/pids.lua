-- What has become of a process, by its id.

local support = require "spec.support"

local pids = {}

--- Gives the letter of its state, which is Z for a zombie; nil if there is no such process.
function pids.state(pid)
  local file <close> = io.open(("/proc/%s/stat"):format(pid))
  return file and (file:read "a" or ""):match ".*%) (%a)"
end

--- An orphan's zombie is for the machine's first process to reap, so it counts as dead.
function pids.await_death(pid)
  assert(tonumber(pid), "not a process id")
  support.eventually(function() return (pids.state(pid) or "Z") == "Z" end)
end

return pids
