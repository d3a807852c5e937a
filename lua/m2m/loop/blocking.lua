-- Notices the calls of Lua's own that stop the loop: io.popen and os.execute. They work as before.

local posix = require "m2m.sys.posix"
local task = require "m2m.loop.task"

local blocking = {}

---In plain Lua, a call outside any task holds nothing up. Under `m2m run`, the agent is always there.
blocking.warns_outside_tasks = false

-- libm2m marks a Lua state that is its host's own, and promises to leave that one's globals alone.
if debug.getregistry()["m2m.instance"] then return blocking end

for call, library in pairs { ["io.popen"] = io, ["os.execute"] = os } do
  local function warn()
    if not (blocking.warns_outside_tasks or task.is_running()) then return end
    require("m2m.loop.mistakes").warn(call, coroutine.running())
  end
  local name = call:match "%a+$"
  rawset(library, name, posix.preceded(rawget(library, name), warn))
end

return blocking
