-- A child process of the system's, and the interface that a stand-in for one has. An owner's
-- `start_process` takes the place of `Child.start`.

local Future = require "m2m.loop.future"
local Stream = require "m2m.net.stream"
local clock = require "m2m.loop.clock"
local failure = require "m2m.net.failure"
local interrupt = require "m2m.loop.interrupt"
local jobs = require "m2m.loop.jobs"
local loop = require "m2m.loop"
local posix = require "m2m.sys.posix"
local resources = require "m2m.loop.resources"
local uv = require "luv"

---@class m2m.Command
---@field argv string[]
---@field env? table<string, string|false> changes to our own environment
---@field cwd? string

---No method may wait. The caller starts the three streams, and may close them.
---@class m2m.Child
---@field pid integer
---@field stdin m2m.StreamConnection
---@field stdout m2m.StreamConnection
---@field stderr m2m.StreamConnection
---@field exit m2m.Future gives its status and the signal that ended it, or nil, a message and a code
---@field signal fun(self: m2m.Child, number: integer) also reaches what it has started
---@field stop fun(self: m2m.Child) ends it and what it has started, soon, and closes the streams. Their
---receivers hear no more. It may be called twice.

---Must not wait. A failure gives nil, a message that names the program, and a code.
---@alias m2m.StartProcess fun(command: m2m.Command): m2m.Child?, string?, string?

---It outlasts its owner for as long as it takes to end.
---@class m2m.SystemChild: m2m.Child, m2m.Resource
---@field private native any
---@field private watcher? uv.uv_poll_t|uv.uv_timer_t until it has been reaped
---@field private timer? m2m.Timer set by `stop`
---@field private stopped_at? number by the system's own clock
local Child = {}
Child.__index = Child

local TIME_TO_END, TIME_TO_DIE = 1, 0.1
local IGNORE = { on_data = function() end, on_end = function() end }
local POLL_MS = 20
local SIGNALLED = 128
-- libuv has no words for it, and leaks those that it makes up.
local ENOEXEC = 8

---@param changes? table<string, string|false>
---@return string[]
local function environment(changes)
  local variables, list = uv.os_environ(), {}
  for name, value in pairs(changes or {}) do variables[name] = value or nil end
  for name, value in pairs(variables) do list[#list + 1] = name .. "=" .. value end
  return list
end

---@param command m2m.Command
---@param cause string|integer
---@param is_about_folder? boolean
---@return nil
---@return string message
---@return string code
local function refuse(command, cause, is_about_folder)
  local words, code = "it is no program for this machine, nor a script that starts with #!", "failed"
  if cause ~= ENOEXEC then words, code = failure.explain(cause) end
  if code == "locked" then words, code = "there are too many processes", "limit" end
  if code == "network" then code = "failed" end
  local place = is_about_folder and " in " .. command.cwd or ""
  return nil, ("cannot run %s%s: %s"):format(command.argv[1], place, words), code
end

---@param command m2m.Command
---@return m2m.Child?
---@return string? message
---@return string? code
function Child.start(command)
  interrupt.survive_sigpipe()
  local results = { posix.spawn(command.argv, environment(command.env), command.cwd) }
  if not results[1] then return refuse(command, results[2], results[3]) end
  local function pipe(index) return assert(Stream.adopt(results[index], "pipe")) end
  local self = resources.add_shared(setmetatable({
    native = results[1], pid = results[2], stdin = pipe(3), stdout = pipe(4), stderr = pipe(5),
    exit = Future.new(),
  }, Child))
  self:watch()
  return self
end

---@private
function Child:watch()
  local function look() jobs.protect(self.reap, self) end
  local fd = self.native:fileno()
  if fd then
    self.watcher = resources.handle(assert(uv.new_poll(fd)))
    self.watcher:start("r", look)
  else
    self.watcher = resources.handle(assert(uv.new_timer()))
    self.watcher:start(POLL_MS, POLL_MS, function()
      look()
      if self.exit.results then uv.stop() end -- libuv would poll before the task is woken
    end)
  end
end

---@private
function Child:reap()
  local status, signal = self.native:reap()
  if status == false then return end
  resources.close_handle(self.watcher)
  self.watcher = nil
  if not status then
    self.exit:resolve(nil, "the process has ended, but the host program took its status", "failed")
  elseif signal > 0 then
    self.exit:resolve(SIGNALLED + signal, signal)
  else
    self.exit:resolve(status)
  end
  if self.timer then self:close_if_gone() end
end

---@private
function Child:close_if_gone()
  if not (self.watcher or self.native:signal(0)) then self:close() end
end

---@param number integer
function Child:signal(number)
  self.native:signal(number)
end

---What a program has left behind gets no SIGTERM: it may be a daemon that is about to leave the session.
function Child:stop()
  if self.timer or not resources.is_open(self) then return end
  if self.watcher then self:signal(uv.constants.SIGTERM) end
  self.stdin:abort()
  -- With its output closed, SIGPIPE would end it at the first word of its cleaning up.
  for _, output in ipairs { self.stdout, self.stderr } do
    output:start(IGNORE)
    output:set_paused(false)
  end
  self.stopped_at = posix.now()
  self.timer = loop.at(clock.now() + TIME_TO_END, function() self:kill_rest() end)
  self:close_if_gone()
end

---One that is stuck in a driver is reaped whenever it does die.
---@private
function Child:kill_rest()
  self:signal(uv.constants.SIGKILL)
  self.timer = loop.at(clock.now() + TIME_TO_DIE, function()
    if self.watcher then return self:kill_rest() end
    self:signal(0) -- reaps the orphans, if they are ours
    self:close()
  end)
end

---The loop will not turn again, so this blocks for what is left of its time to end.
---@private
function Child:await_exit()
  local fd, time_left = self.native:fileno(), self.stopped_at + TIME_TO_END - posix.now()
  if fd and time_left > 0 then posix.readable(fd, math.ceil(time_left * 1000)) end
end

---If it is still running, that is because the Lua state ends.
function Child:close()
  if not resources.remove(self) then return end
  if self.watcher and self.stopped_at then self:await_exit() end
  if self.timer then self.timer:cancel() end
  if self.watcher then resources.close_handle(self.watcher) end
  self.watcher = nil
  self.native:close()
  for _, pipe in ipairs { self.stdin, self.stdout, self.stderr } do pipe:abort() end
  self.exit:resolve(SIGNALLED + uv.constants.SIGKILL, uv.constants.SIGKILL)
end

return Child
