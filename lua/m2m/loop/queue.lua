-- m2m.queue: values that pass from anywhere to the tasks that wait for them.

local Condition = require "m2m.loop.condition"
local Fifo = require "m2m.base.queue"
local check = require "m2m.base.check"
local uv = require("m2m.loop.luv").load()

---@class m2m.TaskQueue
---@field package values m2m.Queue
---@field package is_closed? boolean
---@field private limit integer
---@field private changed m2m.Condition
local Queue = { __name = "m2m.queue" }
Queue.__index = Queue

local DEFAULT_LIMIT = 65536
local OPTIONS = { limit = check.integer(1, 1 << 30) }
local VALUE = check.expect("a value, for which m2m.null will do", function(value) return value ~= nil end)

---@param options? {limit: integer?}
---@return m2m.TaskQueue
function Queue.new(options)
  local limit = check.options("m2m.queue", options, OPTIONS).limit or DEFAULT_LIMIT
  return setmetatable({ values = Fifo.new(), limit = limit, changed = Condition.new() }, Queue)
end

---libuv calls a timer back just before it polls, and would then sleep on with a task to be woken.
---@private
function Queue:wake_takers()
  if self.changed:notify() and uv.loop_mode() == "once" then uv.stop() end
end

---@param value any
---@return true?
---@return string? message
---@return string? code
function Queue:put(value)
  check.argument("queue:put", "value", value, VALUE)
  if self.is_closed then return nil, "the queue is closed", "closed" end
  if self.values:size() >= self.limit then
    return nil, ("the queue is full: its limit is %d"):format(self.limit), "full"
  end
  self.values:push(value)
  self:wake_takers()
  return true
end

---@param queue m2m.TaskQueue
---@return any value
---@return string? message
---@return string? code
local function try_take(queue)
  local value = queue.values:pop()
  if value == nil and queue.is_closed then return nil, "the queue is closed", "closed" end
  return value
end

---@param timeout? number
---@return any value
---@return string? message
---@return string? code
function Queue:take(timeout)
  local deadline = Condition.deadline("queue:take", timeout)
  local value, message, code = self.changed:wait(deadline, try_take, self)
  if message then return nil, message, code end
  return value
end

---What it holds can still be taken.
function Queue:close()
  self.is_closed = true
  self:wake_takers()
end

Queue.__close = Queue.close
check.methods(Queue, "queue", "put take close")

return Queue
