-- m2m.spawn: a task that can be joined and cancelled.

local Future = require "m2m.loop.future"
local check = require "m2m.base.check"
local task = require "m2m.loop.task"

---@class m2m.Task
---@field thread thread
---@field private outcome m2m.Future
local Task = { __name = "m2m.task" }
Task.__index = Task

---Ends the task where it waits, or will next wait. Its to-be-closed variables are closed.
---@return boolean was_running
function Task:cancel()
  if self.outcome.results then return false end
  self.outcome:resolve(nil, "the task was cancelled", "cancelled")
  task.kill(self.thread)
  return true
end

Task.close, Task.__close = Task.cancel, Task.cancel

---@return boolean whether anything waits in `join`
function Task:is_awaited()
  return self.outcome[1] ~= nil
end

---@param timeout? number
---@return any ... the function's results, or true if it had none; else nil, a message and a code
function Task:join(timeout)
  if timeout ~= nil then check.argument("task:join", "timeout", timeout, check.seconds) end
  if self.thread == coroutine.running() then check.misuse "task:join: a task cannot join itself" end
  return self.outcome:wait(timeout)
end

check.methods(Task, "task", "cancel close join")

---@param outcome m2m.Future
---@param ... any
local function finish(outcome, ...)
  if select("#", ...) == 0 then outcome:resolve(true) else outcome:resolve(...) end
end

---@param outcome m2m.Future
---@param ... any a function and its arguments
local function body(outcome, ...)
  finish(outcome, task.try("a task", ...))
end

---@param fn function
---@param ... any
---@return m2m.Task
return function(fn, ...)
  check.argument("m2m.spawn", "fn", fn, check.func)
  local spawned = setmetatable({ thread = task.create(body), outcome = Future.new() }, Task)
  task.launch(spawned.thread, spawned.outcome, fn, ...)
  return spawned
end
