-- Tells whatever supervises this process, systemd or cli/supervisor.lua, that its loop still turns.
-- Nothing does unless $NOTIFY_SOCKET or $M2M_SUPERVISOR is set. All that this module knows is in the
-- environment, so it survives an exec.

local log = require "m2m.base.log"
local posix = require "m2m.sys.posix"
local resources = require "m2m.loop.resources"
local uv = require "luv"

---The signals by which an agent tells our supervisor that it is starting, and that it is alive.
local watchdog = { STARTING = "sigusr2", BEAT = "sigusr1" }

---@class m2m.Watchdog
---@field ready fun() at the start, and after each `reloading`, however that ended
---@field reloading fun() also before an exec
---@field stopping fun() only before the process ends

local SUPERVISOR, CLAIM = "M2M_SUPERVISOR", "M2M_SUPERVISED_PID"
local BEATS_PER_PERIOD, MAX_PERIOD = 4, 1 << 40
local RETRY_MS = 100

---@return integer
local function own_pid()
  return math.floor(uv.os_getpid())
end

---A script's children inherit the environment, so the first process to read it puts its pid there.
---@return boolean is_ours
local function claim()
  if not os.getenv(CLAIM) then uv.os_setenv(CLAIM, tostring(own_pid())) end
  return tonumber(os.getenv(CLAIM)) == own_pid()
end

---@return integer? pid
---@return number? period in milliseconds
local function find_supervisor()
  local pid, period = (os.getenv(SUPERVISOR) or ""):match "^([1-9]%d*) (%d+)$"
  if pid and claim() then return tonumber(pid), tonumber(period) end
end

---@return boolean whether our own supervisor started this process
function watchdog.is_child()
  return find_supervisor() ~= nil
end

---@param seconds number the longest silence that is allowed
---@return string[] environment for a child that is to beat for this process, and for no other
function watchdog.child_environment(seconds)
  local variables, list = uv.os_environ(), {}
  for _, name in ipairs { CLAIM, "NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID" } do
    variables[name] = nil
  end
  variables[SUPERVISOR] = ("%d %d"):format(own_pid(), math.ceil(math.min(seconds * 1000, MAX_PERIOD)))
  for name, value in pairs(variables) do list[#list + 1] = name .. "=" .. value end
  return list
end

---@return userdata timer that does not keep the loop running
local function new_timer()
  local timer = resources.handle(uv.new_timer())
  timer:unref()
  return timer
end

---The first beat comes when the loop first turns.
---@param period number milliseconds
---@param beat fun()
local function keep_beating(period, beat)
  new_timer():start(0, math.ceil(math.min(period, MAX_PERIOD) / BEATS_PER_PERIOD), beat)
end

---@param pid integer
---@param period number milliseconds
---@return m2m.Watchdog
local function under_supervisor(pid, period)
  local orphaned = false
  local function beat()
    if uv.os_getppid() == pid then return uv.kill(pid, watchdog.BEAT) end
    if orphaned then return end -- a second SIGTERM would cut the closing short
    orphaned = true
    log.warn "stopping: the supervisor has gone"
    uv.kill(own_pid(), "sigterm")
  end
  if uv.os_getppid() == pid then uv.kill(pid, watchdog.STARTING) end
  keep_beating(period, beat)
  return { ready = beat, reloading = beat, stopping = function() end }
end

---When systemd is too busy to take a message, the latest of each topic is kept and sent again.
---@param socket string
---@return fun(topic: string, message: string)
local function notifier(socket)
  local unsent, retry, last_errno = {}, nil, nil
  local function flush()
    local lines = {}
    for _, message in pairs(unsent) do lines[#lines + 1] = message end
    local sent, errno = posix.unix_send(socket, table.concat(lines, "\n"))
    if sent then
      unsent = {}
      if retry then retry:stop() end
    elseif select(2, uv.translate_sys_error(errno)) == "EAGAIN" then
      retry = retry or new_timer()
      retry:start(RETRY_MS, 0, flush)
    elseif errno ~= last_errno then
      log.warn("cannot notify systemd at %s: %s", socket, (uv.translate_sys_error(errno)))
    end
    last_errno = errno
  end
  return function(topic, message)
    unsent[topic] = message
    flush()
  end
end

---@param socket string
---@return m2m.Watchdog
local function under_systemd(socket)
  local notify = notifier(socket)
  local microseconds = tonumber(os.getenv "WATCHDOG_USEC" or "") or 0
  local is_watched = microseconds > 0 and (tonumber(os.getenv "WATCHDOG_PID" or "") or own_pid()) == own_pid()
  local function beat()
    if is_watched then notify("beat", "WATCHDOG=1") end
  end
  if is_watched then keep_beating(microseconds / 1000, beat) end
  return {
    ready = function() notify("state", "READY=1") end,
    reloading = function()
      notify("state", ("RELOADING=1\nMONOTONIC_USEC=%d"):format(uv.hrtime() // 1000))
      beat()
    end,
    stopping = function() notify("state", "STOPPING=1") end,
  }
end

---Call it before the script runs.
---@return m2m.Watchdog? watchdog nil if nothing supervises this process
function watchdog.start()
  local pid, period = find_supervisor()
  if pid then return under_supervisor(pid, period) end
  local socket = os.getenv "NOTIFY_SOCKET" or ""
  return socket:find "^[/@]." and claim() and under_systemd(socket) or nil
end

return watchdog
