-- A simulation's timers, in place of loop/wheel.lua.
--
-- The C wheel rounds each deadline up to a millisecond, so the tenth beat of 0.1 s could miss the end of a
-- second. This is a binary heap of exact deadlines. Timers with the same deadline keep their order.

local wheel = {}

---@class m2m.SimulatedTimer: m2m.Timer
---@field package deadline number
---@field package order integer
---@field package fn? fun() while it is pending
---@field package owner? m2m.Owner
local Timer = { __name = "m2m.timer" }
Timer.__index = Timer

---A timer that is cancelled stays here until it comes to the top.
---@type m2m.SimulatedTimer[]
local heap = {}
local size, added = 0, 0

---@type table<m2m.Owner, true>
local ended = setmetatable({}, { __mode = "k" })

---@return boolean was_pending
function Timer:cancel()
  local was_pending = self.fn ~= nil
  self.fn = nil
  return was_pending
end

Timer.close, Timer.__close = Timer.cancel, Timer.cancel

---@param deadline number
---@param fn fun()
---@param owner? m2m.Owner
---@return m2m.Timer
function wheel.add(deadline, fn, owner)
  added = added + 1
  local timer = setmetatable({ deadline = deadline, order = added, fn = fn, owner = owner }, Timer)
  if owner and ended[owner] then timer.fn = nil end
  size = size + 1
  local at = size
  while at > 1 and heap[at // 2].deadline > deadline do
    heap[at], at = heap[at // 2], at // 2
  end
  heap[at] = timer
  return timer
end

---@param a m2m.SimulatedTimer
---@param b m2m.SimulatedTimer
---@return boolean
local function is_before(a, b)
  if a.deadline == b.deadline then return a.order < b.order end
  return a.deadline < b.deadline
end

local function remove_top()
  local last, at = heap[size], 1
  heap[size], size = nil, size - 1
  if size == 0 then return end
  while 2 * at <= size do
    local child = 2 * at
    if child < size and is_before(heap[child + 1], heap[child]) then child = child + 1 end
    if is_before(last, heap[child]) then break end
    heap[at], at = heap[child], child
  end
  heap[at] = last
end

---@return number? deadline of the next timer
function wheel.next()
  while size > 0 do
    local top = heap[1]
    if top.fn then return top.deadline end
    remove_top()
  end
end

---@param now number
---@return function? fn of the earliest timer that is due
---@return m2m.Owner? owner
function wheel.pop(now)
  local top = heap[1]
  while top and top.deadline <= now do
    local fn = top.fn
    top.fn = nil
    remove_top()
    if fn then return fn, top.owner end
    top = heap[1]
  end
end

---@param clock {now: fun(): number}
---@param refuse fun(seconds: any, fn: any)
---@param owner? m2m.Owner
---@return m2m.After
function wheel.relative(clock, refuse, owner)
  return function(seconds, fn)
    local is_valid = type(seconds) == "number" and seconds >= 0 and type(fn) == "function"
    if not is_valid then refuse(seconds, fn) end
    return wheel.add(clock.now() + seconds, fn, owner)
  end
end

---@param owner m2m.Owner
function wheel.cancel_all(owner)
  ended[owner] = true
  for _, timer in ipairs(heap) do
    if timer.owner == owner then timer.fn = nil end
  end
end

return wheel
