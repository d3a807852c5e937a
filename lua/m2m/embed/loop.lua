-- The loop, as a C host drives it from its own.

local interrupt = require "m2m.loop.interrupt"
local loop = require "m2m.loop"
local resources = require "m2m.loop.resources"
local script = require "m2m.embed.script"
local uv = require "luv"

local driver = {}

-- libuv does not poll when nothing keeps it running. A socket that does not, such as a client's, would
-- then stay readable, and the host would spin. So this handle keeps it running while the host drives.
local anchor = resources.handle(uv.new_async(function() end))
anchor:unref()

local anchored = setmetatable({}, { __close = function() anchor:unref() end })

---@return string? message if the host is to stop
local function take_stop()
  local stopped = loop.take_stop()
  return script.take_exit() or stopped and "the loop was stopped" or nil
end

---@return integer
function driver.fd()
  return uv.backend_fd()
end

---@return integer milliseconds
function driver.timeout()
  if script.has_exited() or script.why_busy() then return 0 end
  local _ <close> = anchored
  anchor:ref()
  return loop.timeout()
end

---@return true?
---@return string? message
---@return string? code
function driver.step()
  if script.why_busy() then return nil, script.why_busy(), "in_callback" end
  local _ <close> = anchored
  anchor:ref()
  loop.turn(false)
  local stop = take_stop()
  if stop then return nil, stop, "stopped" end
  return true
end

---@return true?
---@return string? message
---@return string? code
function driver.run()
  if script.why_busy() then return nil, script.why_busy(), "in_callback" end
  repeat
    local stop = take_stop()
    if stop then return nil, stop, "stopped" end
  until not loop.turn(true)
  return true
end

---@return true
function driver.stop()
  loop.stop()
  return true
end

---A script's own handles close while their callbacks can still reach the host, and with SIGPIPE held.
local function close_other_handles()
  uv.walk(function(handle)
    if not handle:is_closing() then handle:close() end
  end)
  repeat
    interrupt.sheltered(uv.run, "nowait")
    local is_closing = false
    uv.walk(function(handle) is_closing = is_closing or handle:is_closing() end)
  until not is_closing
end

---@param ends_state boolean whether the Lua state is about to end
---@return true?
---@return string? message
---@return string? code
function driver.close(ends_state)
  if script.why_busy() then return nil, script.why_busy(), "in_callback" end
  if ends_state then
    resources.finish()
    close_other_handles()
  else
    resources.close_all()
    interrupt.sheltered(uv.run, "nowait")
  end
  return true
end

return driver
