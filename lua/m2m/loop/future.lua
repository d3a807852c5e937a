-- A result that is yet to come. Every call that waits is built on this.

local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local loop = require "m2m.loop"
local task = require "m2m.loop.task"

---@class m2m.Future
---@field results? table packed; nil until it is resolved
---@field [integer] m2m.Waiter
local Future = {}
Future.__index = Future

---@class m2m.Waiter
---@field future m2m.Future
---@field thread? thread nil outside a task
---@field timer? m2m.Timer
---@field woken? boolean
local Waiter = {}

---@param waiter m2m.Waiter
local function wake(waiter)
  if waiter.thread and not waiter.woken then task.wake(waiter.thread) end
  waiter.woken = true
end

-- Also runs when the waiting task is cancelled.
function Waiter:__close()
  if self.timer then self.timer:cancel() end
  local future = self.future
  if future.results then return end
  for i = #future, 1, -1 do
    if future[i] == self then return table.remove(future, i) end
  end
end

---Raises unless this is a place where a call can wait. Call it before doing what cannot be undone.
---@return thread? thread the running task, if there is one
function Future.check_can_wait()
  local thread = task.current()
  if not thread and not loop.is_free() then
    check.misuse("cannot wait here: this is inside a C function, such as table.sort, or inside a "
      .. "coroutine that is not a task; use m2m.spawn")
  end
  return thread
end

---@return m2m.Future
function Future.new()
  return setmetatable({}, Future)
end

---Only the first call counts.
---@param ... any
function Future:resolve(...)
  if self.results then return end
  self.results = table.pack(...)
  for i = 1, #self do
    wake(self[i])
    self[i] = nil
  end
end

---@return boolean turned
local function turn_loop()
  return loop.turn(true)
end

---For a host that owns the loop: how a wait outside a task lets that turn once.
---@param turn fun(): boolean, string? gives whether it has turned, and if not, may say why the wait is over
function Future.wait_by(turn)
  turn_loop = turn
end

---@param future m2m.Future
---@param timeout? number
---@return string? reason why the host has ended the wait
local function block(future, timeout)
  local thread = Future.check_can_wait()
  local waiter <close> = setmetatable({ future = future, thread = thread }, Waiter)
  future[#future + 1] = waiter
  if timeout then
    waiter.timer = loop.at(timeout > 0 and clock.now() + timeout or 0, function() wake(waiter) end)
  end
  if thread then return task.park() end
  while not waiter.woken do
    local turned, reason = turn_loop()
    if reason then return reason end
    if not turned then check.misuse "this would wait for ever: nothing is left to run" end
  end
end

---Yields inside a task, and turns the loop outside one.
---@param timeout? number
---@return any ... what it was resolved with, or nil, a message and "timeout"
function Future:wait(timeout)
  local reason = not self.results and block(self, timeout)
  local results = self.results
  if not results then return nil, reason or "timed out", "timeout" end
  return table.unpack(results, 1, results.n)
end

return Future
