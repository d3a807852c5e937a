-- What a watcher or a report keeps of each leaf, by path. Peers may name the leaves of a mount, so
-- there is a limit.

local log = require "m2m.base.log"

---@class m2m.Ledger
---@field entries table<string, any> only to be read
---@field private count integer
---@field private owner string names it in the log
local Ledger = {}
Ledger.__index = Ledger

local MAX_LEAVES = 16384

---@param owner string
---@return m2m.Ledger
function Ledger.new(owner)
  return setmetatable({ entries = {}, count = 0, owner = owner }, Ledger)
end

---@param path string
---@param entry any not nil
---@return boolean kept
function Ledger:put(path, entry)
  if self.entries[path] == nil then
    if self.count == MAX_LEAVES then
      log.limited("%s cannot keep track of more than %d leaves, such as %s", self.owner, MAX_LEAVES, path)
      return false
    end
    self.count = self.count + 1
  end
  self.entries[path] = entry
  return true
end

---@param path string
function Ledger:remove(path)
  if self.entries[path] ~= nil then self.entries[path], self.count = nil, self.count - 1 end
end

---If it is full, forgets the leaves that have gone.
---@param present table<string, any> by path
function Ledger:make_room(present)
  if self.count < MAX_LEAVES then return end
  for path in pairs(self.entries) do
    if present[path] == nil then self:remove(path) end
  end
end

return Ledger
