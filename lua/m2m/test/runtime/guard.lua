-- m2m.sys.guard, as a simulation has it: it stops a loop that never waits, and leaves the heap to the test.

local runtime = require "m2m.test.runtime"

local guard = {}

---@param own_source string
---@return table guard for agent/limits.lua
function guard.open(own_source)
  local real = runtime.real_guard(own_source)
  return {
    follow = function(_, fn, ...)
      if real then return real:follow(fn, ...) end
      return fn
    end,
    rest = function()
      if real then real:rest() end
    end,
    limit_heap = function() end,
  }
end

return guard
