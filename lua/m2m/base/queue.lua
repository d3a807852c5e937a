-- A first-in, first-out queue.

---@class m2m.Queue
---@field private first integer
---@field private last integer
local Queue = {}
Queue.__index = Queue

---@return m2m.Queue
function Queue.new()
  return setmetatable({ first = 1, last = 0 }, Queue)
end

---@param item any not nil
function Queue:push(item)
  self.last = self.last + 1
  self[self.last] = item
end

---@return any item nil if it is empty
function Queue:pop()
  local item = self[self.first]
  if item == nil then return nil end
  self[self.first] = nil
  if self.first == self.last then
    self.first, self.last = 1, 0
  else
    self.first = self.first + 1
  end
  return item
end

---@return integer
function Queue:size()
  return self.last - self.first + 1
end

return Queue
