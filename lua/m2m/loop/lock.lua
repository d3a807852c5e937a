-- Lets tasks take turns, in the order that they asked.

local Future = require "m2m.loop.future"

---@class m2m.Lock
---@field [integer] m2m.Turn the holder first
local Lock = {}
Lock.__index = Lock

---@class m2m.Turn
---@field lock m2m.Lock
---@field begun m2m.Future
local Turn = {}
Turn.__index = Turn

---@return m2m.Lock
function Lock.new()
  return setmetatable({}, Lock)
end

---Joins the line. Keep the turn in a to-be-closed variable, then `wait` for it: that way a task
---that is cancelled leaves the line too.
---@return m2m.Turn
function Lock:queue()
  local turn = setmetatable({ lock = self, begun = Future.new() }, Turn)
  self[#self + 1] = turn
  if #self == 1 then turn.begun:resolve(true) end
  return turn
end

---Tells all but the holder to give up.
function Lock:turn_away()
  for i = #self, 2, -1 do table.remove(self, i).begun:resolve(false) end
end

---@return table<any, m2m.Lock> locks one for any key; each lasts for as long as it has a turn
function Lock.by_key()
  return setmetatable({}, {
    __mode = "v",
    __index = function(locks, key)
      local lock = Lock.new()
      locks[key] = lock
      return lock
    end,
  })
end

---@param timeout? number
---@return boolean? begun false if it was turned away, and nil if the time ran out
function Turn:wait(timeout)
  return (self.begun:wait(timeout))
end

function Turn:close()
  local lock = self.lock
  for i = 1, #lock do
    if lock[i] == self then
      table.remove(lock, i)
      break
    end
  end
  if lock[1] then lock[1].begun:resolve(true) end
end

Turn.__close = Turn.close

return Lock
