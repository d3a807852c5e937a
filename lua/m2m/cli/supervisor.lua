-- m2m run --supervise: runs the agent as a child, and starts it again when it fails or hangs. It
-- turns luv's loop itself, so that it loads next to nothing.

local Backoff = require "m2m.loop.backoff"
local clock = require "m2m.loop.clock"
local log = require "m2m.base.log"
local resources = require "m2m.loop.resources"
local terminal = require "m2m.cli.terminal"
local uv = require "luv"
local watchdog = require "m2m.agent.watchdog"

local supervisor = { SECONDS_TO_STOP = 10 }

---@class m2m.Supervision
---@field private command string[]
---@field private period number the longest that the child may go without a beat
---@field private timer userdata for the one thing that is awaited: a beat, an end or a restart
---@field private backoff m2m.Backoff
---@field private above? m2m.Watchdog whatever supervises this process in turn
---@field private child? {pid: integer, since: number, has_beaten: boolean?, killed: string?}
---@field private stop_signal? string
---@field status? integer
local Supervision = {}
Supervision.__index = Supervision

local DEFAULT_WATCHDOG, START_FACTOR = 30, 3
local FIRST_DELAY, MAX_DELAY = 0.5, 60
local TICKS, MAX_TICK = 10, 1 << 40

---Counts ticks instead of reading a clock, so that any time spent stopped is one tick at most.
---@private
---@param seconds number
---@param fn fun()
function Supervision:count_down(seconds, fn)
  local left, tick = TICKS, math.ceil(math.min(seconds * 1000 / TICKS, MAX_TICK))
  uv.update_time()
  self.timer:start(tick, tick, function()
    left = left - 1
    if left > 0 then return end
    self.timer:stop()
    fn()
  end)
end

---Also kills what the child has started, which may be what it is stuck on.
---@private
---@param reason string
function Supervision:kill(reason)
  self.child.killed = self.child.killed or reason
  uv.kill(-self.child.pid, "sigkill")
end

---@private
---@param seconds number
function Supervision:expect_beat(seconds)
  if not self.child or self.stop_signal then return end
  self:count_down(seconds, function() self:kill(("it gave no sign of life for %g s"):format(seconds)) end)
end

function Supervision:on_starting()
  self:expect_beat(START_FACTOR * self.period)
end

function Supervision:on_beat()
  local child = self.child
  if not child or self.stop_signal then return end
  if self.above and not child.has_beaten then self.above.ready() end
  child.has_beaten = true
  self:expect_beat(self.period)
end

---@private
---@param what_happened string
function Supervision:restart_later(what_happened)
  local delay = self.backoff:next()
  log.error("supervisor: %s; restarting it in %.1f s", what_happened, delay)
  self:count_down(delay, function() self:restart() end)
end

---@param number integer
---@return string
local function signal_name(number)
  local found
  for name, value in pairs(uv.constants) do
    -- Some have two names, such as SIGABRT and SIGIOT.
    if value == number and name:find "^SIG" and name < (found or "SIH") then found = name end
  end
  return found or ("signal %d"):format(number)
end

---@private
---@param status integer
---@param signal integer 0 if it exited
function Supervision:on_exit(status, signal)
  local child, cause = self.child, signal ~= 0 and signal_name(signal)
  self.child = nil
  local what_happened = not cause and ("the agent exited with status %d"):format(status)
    or child.killed and "the agent was killed: " .. child.killed
    or "the agent died of " .. cause
  if not cause and (self.stop_signal or status == terminal.SUCCESS or status == terminal.USAGE) then
    self.status = status
  elseif cause and self.stop_signal == cause:lower() then
    self.status = terminal.SUCCESS
  elseif self.stop_signal then
    log.error("supervisor: %s", what_happened)
    self.status = terminal.FAILURE
  else
    if clock.now() - child.since > MAX_DELAY + START_FACTOR * self.period then self.backoff:reset() end
    self:restart_later(what_happened)
  end
end

---The child has a session of its own, so a terminal's signals reach it only through us.
---@return string? problem
function Supervision:start()
  local handle, pid
  handle, pid = uv.spawn(self.command[1], {
    args = { table.unpack(self.command, 2) }, env = watchdog.child_environment(self.period),
    stdio = { 0, 1, 2 }, detached = true,
  }, function(status, signal)
    resources.close_handle(handle)
    self:on_exit(status, signal)
  end)
  if not handle then return ("cannot start %s: %s"):format(self.command[1], pid) end
  resources.handle(handle)
  self.child = { pid = pid, since = clock.now() }
  self:on_starting()
end

---@private
function Supervision:restart()
  local problem = not self.status and self:start()
  if problem then self:restart_later(problem) end
end

function Supervision:on_hangup()
  if self.child then uv.kill(self.child.pid, "sighup") else self:restart() end
end

---@param signal "sigint"|"sigterm"
function Supervision:on_stop(signal)
  if not self.child then
    self.status = self.status or terminal.SUCCESS
  elseif self.stop_signal then
    self:kill "a second signal came"
  else
    self.stop_signal = signal
    if self.above then self.above.stopping() end
    -- As from a terminal, Ctrl-C also reaches a program that the script is waiting for.
    uv.kill(signal == "sigint" and -self.child.pid or self.child.pid, signal)
    local seconds = supervisor.SECONDS_TO_STOP
    self:count_down(seconds, function() self:kill(("it did not stop within %g s"):format(seconds)) end)
  end
end

---Ctrl-Z stops both processes.
function Supervision:on_suspend()
  if self.child then uv.kill(-self.child.pid, "sigstop") end
  uv.kill(uv.os_getpid(), "sigstop")
  if self.child then uv.kill(-self.child.pid, "sigcont") end
end

local ON_SIGNAL = {
  [watchdog.STARTING] = Supervision.on_starting, [watchdog.BEAT] = Supervision.on_beat,
  sighup = Supervision.on_hangup, sigint = Supervision.on_stop, sigterm = Supervision.on_stop,
  sigtstp = Supervision.on_suspend,
  sigpipe = function() end, -- a log that nobody reads any more is no reason to end
}

---@param command string[] the child's program and arguments
---@param options? {watchdog?: number}
---@return integer status
function supervisor.run(command, options)
  local self = setmetatable({
    command = command, period = options and options.watchdog or DEFAULT_WATCHDOG,
    timer = resources.handle(uv.new_timer()), backoff = Backoff.new(FIRST_DELAY, MAX_DELAY),
    above = watchdog.start(),
  }, Supervision)
  for name, method in pairs(ON_SIGNAL) do
    resources.handle(uv.new_signal()):start(name, function() method(self, name) end)
  end
  local problem = self:start()
  if problem then
    uv.run "nowait" -- luv crashes if the Lua state ends before it has closed the failed handle
    return terminal.fail(problem)
  end
  repeat
    collectgarbage()
    uv.run "once"
  until self.status
  self.timer:stop()
  return self.status
end

return supervisor
