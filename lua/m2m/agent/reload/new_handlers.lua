-- The handlers that a script starts while it loads beside the old one. The old script stays open until
-- its own handlers have returned, and must not wait for these.
--
-- A handler is the new script's if that script's main chunk, timer, task, call or handler has started it.
-- A peer's request may be for either script, so it counts as the old one's.

local Owner = require "m2m.loop.owner"
local task = require "m2m.loop.task"

---@class m2m.NewHandlers
---@field private owner m2m.Owner
---@field private threads table<thread, boolean> a thread does one job after another, so the latest counts
local NewHandlers = {}
NewHandlers.__index = NewHandlers

---@param owner m2m.Owner of the new script
---@param main thread of its main chunk
---@return m2m.NewHandlers
function NewHandlers.observe(owner, main)
  local threads = { [main] = true }
  owner.is_loading = true
  task.observe_starts(function(thread)
    local starter = coroutine.running()
    threads[thread] = threads[starter] or owner.tasks[starter] ~= nil or Owner.running() == owner
  end)
  return setmetatable({ owner = owner, threads = threads }, NewHandlers)
end

---@param threads thread[]
---@return thread[] others
function NewHandlers:exclude_from(threads)
  local others = {}
  for _, thread in ipairs(threads) do
    if not self.threads[thread] then others[#others + 1] = thread end
  end
  return others
end

function NewHandlers:stop()
  self.owner.is_loading = nil
  task.observe_starts(nil)
end

return NewHandlers
