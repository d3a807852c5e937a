-- Loads luv, and works around two ways in which it crashes before version 1.45.
--
-- luv runs every callback on the thread that loaded it, and does not keep that thread alive. So it is
-- loaded on a thread that lasts, and that nothing else runs on.
--
-- As the Lua state ends, luv frees a handle that is still closing, and then runs the loop over it. Any
-- finalizer that closes a handle causes that. So a handle outlives its first finalization. The next
-- collection frees it, or else the loop's own finalizer does, once the loop has ended.

local need = require "m2m.base.need"

local luv = {}

local registry = debug.getregistry()

---What a handle becomes for a finalizer that runs after the loop's: every method does nothing.
local FREED = { __index = function() return function() return true end end }

---@param loop_class table
---@param handle_classes table<table, true>
local function free_handles_last(loop_class, handle_classes)
  local end_loop, free = loop_class.__gc, next(handle_classes).__gc
  local finalized = setmetatable({}, { __mode = "k" })
  local function finalize(handle)
    if finalized[handle] then
      finalized[handle] = nil
      return free(handle)
    end
    debug.setmetatable(handle, getmetatable(handle)) -- marks it for finalization again
    finalized[handle] = true
  end
  for class in pairs(handle_classes) do class.__gc = finalize end
  function loop_class.__gc(loop)
    end_loop(loop)
    for handle in pairs(finalized) do
      free(handle)
      debug.setmetatable(handle, FREED)
    end
  end
end

---@param open fun(name: string): table
---@return table uv
function luv.open(open)
  local thread, is_main = coroutine.running()
  if is_main then return open "luv" end
  if package.loaded.luv then
    -- Most likely this is the thread that loaded it.
    registry["m2m.luv_thread"] = registry["m2m.luv_thread"] or thread
    return package.loaded.luv
  end
  thread = coroutine.create(open)
  registry["m2m.luv_thread"] = thread
  local opened, result = coroutine.resume(thread, "luv")
  if not opened then error(result, 0) end
  return result
end

local uv

---@return uv
function luv.load()
  if uv then return uv end
  local loaded = luv.open(need)
  local loop_class, handle_classes = registry["uv_loop.meta"], registry.uv_handle
  -- busted loads m2m anew for each file of tests, on the same luv.
  if loop_class and handle_classes and registry["m2m.luv_finalizer"] ~= loop_class.__gc then
    free_handles_last(loop_class, handle_classes)
    registry["m2m.luv_finalizer"] = loop_class.__gc
  end
  uv = loaded
  return uv
end

return luv
