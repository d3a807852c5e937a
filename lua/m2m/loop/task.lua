-- Tasks: the coroutines that the loop resumes. A task starts at once and runs until it waits.

local jobs = require "m2m.loop.jobs"
local log = require "m2m.base.log"

local create, resume, yield, unwind = coroutine.create, coroutine.resume, coroutine.yield, coroutine.close

local task = {}

-- Lua's C stack allows about 200 nested calls, and a task inside a task takes several.
local MAX_NESTING = 32
local MAX_IDLE = 16

-- What our own code yields. Any other yield just lets the others have a turn.
local PARKED = {}

---True, or "doomed" for one that is to be closed as soon as it is suspended.
---@type table<thread, true|"doomed">
local tasks = setmetatable({}, { __mode = "k" })

-- How many tasks are running, one inside another.
local depth = 0

---@param wrap fun(fn: function): function for the functions that run a task's code
function task.supervise(wrap)
  resume, unwind = wrap(resume), wrap(unwind)
end

---@param problem any
---@return string
local function describe(problem)
  local described, message = pcall(tostring, problem)
  return described and message or "an error that cannot be shown"
end

---@param thread thread suspended
local function close(thread)
  local outer = depth
  depth = outer + 1
  local closed, problem = unwind(thread)
  depth = outer
  if not closed then log.failure("closing a cancelled task", describe(problem), "") end
end

---Resumes a task, unless it was cancelled meanwhile.
---@param thread thread
---@param ... any
local function enter(thread, ...)
  local outer = depth
  depth = outer + 1
  local alive, reason = resume(thread, ...)
  depth = outer -- also puts right what an inner task left when memory ran out
  if reason == PARKED and tasks[thread] == true then return end
  if coroutine.status(thread) == "suspended" then
    if tasks[thread] == "doomed" then return close(thread) end
    jobs.defer(enter, thread)
    require("m2m.loop.mistakes").warn("coroutine.yield", thread)
  elseif not alive and tasks[thread] == true then
    log.failure("a task", describe(reason), debug.traceback(thread))
  end
end

---@param thread thread a parked task
function task.wake(thread)
  jobs.defer(enter, thread)
end

---Suspends the running task until `wake`.
function task.park()
  yield(PARKED)
end

---@return thread? thread the running task, if it can be suspended from here
function task.current()
  local thread = coroutine.running()
  return tasks[thread] and coroutine.isyieldable() and thread or nil
end

---@return boolean running whether any task is, even one that cannot be suspended from here
function task.is_running()
  return depth > 0
end

---@param body function
---@return thread
function task.create(body)
  local thread = create(body)
  tasks[thread] = true
  return thread
end

---@param thread thread
---@param ... any
function task.launch(thread, ...)
  if depth < MAX_NESTING then return enter(thread, ...) end
  jobs.defer(function(values) enter(thread, table.unpack(values, 1, values.n)) end, table.pack(...))
end

---Ends a task where it waits, or will next wait, closing its to-be-closed variables.
---@param thread thread
function task.kill(thread)
  tasks[thread] = "doomed"
  if coroutine.status(thread) == "suspended" then close(thread) end
end

---@param problem any
---@return {message: string, traceback: string}
local function capture(problem)
  return { message = describe(problem), traceback = debug.traceback(nil, 2) }
end

---@param what string
---@param succeeded boolean
---@param ... any
---@return any ...
local function conclude(what, succeeded, ...)
  if succeeded then return ... end
  local failure = ...
  -- Lua calls no message handler when memory runs out.
  if type(failure) ~= "table" then failure = { message = describe(failure), traceback = "" } end
  log.failure(what, failure.message, failure.traceback)
  return nil, failure.message, "failed"
end

---The halves of `try`, for a hot path that calls xpcall itself.
task.capture, task.conclude = capture, conclude

---Calls a function here and now. Its error is logged, and becomes `nil, message, "failed"`.
---@param what string names the function in the log
---@param fn function
---@param ... any
---@return any ...
function task.try(what, fn, ...)
  return conclude(what, xpcall(fn, capture, ...))
end

---Calls a handler, which refuses by returning `nil, message`, and has otherwise succeeded.
---@param what string
---@param fn function
---@param ... any
---@return any result true if the handler gave none; nil if it refused or failed
---@return string? message
---@return string? code
function task.ask(what, fn, ...)
  local result, message, code = conclude(what, xpcall(fn, capture, ...))
  if not result and message ~= nil then
    return nil, describe(message), type(code) == "string" and code or "refused"
  end
  return result == nil or result
end

---The tasks that are running a handler with what a peer or the shell has sent.
---@type table<thread, true?>
task.requests = setmetatable({}, { __mode = "k" })

---As `ask`, with arguments that are the caller's if there is one.
---@param caller? m2m.Caller
---@param what string
---@param fn function
---@param ... any
---@return any result
---@return string? message
---@return string? code
function task.ask_for(caller, what, fn, ...)
  local requests, thread = task.requests, caller and coroutine.running()
  if not thread or requests[thread] then return task.ask(what, fn, ...) end
  requests[thread] = true
  local result, message, code = task.ask(what, fn, ...)
  requests[thread] = nil
  if result == nil then return nil, message, code end
  return result
end

---@type thread[]
local idle = {}

---@type table<thread, true>
local workers = setmetatable({}, { __mode = "k" })

---Does one job after another, for as long as few others are idle.
local function work()
  local thread, pool = coroutine.running(), idle
  workers[thread] = true
  repeat
    idle[#idle + 1] = thread
    task.try(yield(PARKED))
  until #idle >= MAX_IDLE or idle ~= pool
end

---@return thread[] threads that `start` began and have not returned; each is dead once it has
function task.disband()
  local busy = {}
  for _, thread in ipairs(idle) do workers[thread] = nil end
  idle = {}
  for thread in pairs(workers) do busy[#busy + 1] = coroutine.status(thread) ~= "dead" and thread or nil end
  return busy
end

---@type fun(thread: thread)?
local on_start

---@param fn? fun(thread: thread) called by each `start`, with the thread that is about to do the job
function task.observe_starts(fn)
  on_start = fn
end

---Runs a function as a task that nobody will join or cancel, so its coroutine can be used again.
---@param what string names the function in the log
---@param fn function
---@param ... any
function task.start(what, fn, ...)
  if not idle[1] then enter(task.create(work)) end
  local count = #idle
  local thread = idle[count]
  -- An error here would end the turn of the loop, and with it an agent that could start afresh.
  if not thread then return log.failure(what, "not enough memory", "") end
  idle[count] = nil
  if on_start then on_start(thread) end
  task.launch(thread, what, fn, ...)
end

return task
