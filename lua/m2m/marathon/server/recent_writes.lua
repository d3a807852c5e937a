-- The writes that a server has lately seen, so that one sent again does not run again.
-- They form one list by age, and each peer's form a queue, so either kind of limit drops the oldest.

local Queue = require "m2m.base.queue"

---@class m2m.RecentWrite
---@field codes? string[] its answer; nil while its handlers run
---@field key string
---@field peer m2m.Peer
---@field time number when it came, and then when it was answered
---@field older m2m.RecentWrite
---@field newer m2m.RecentWrite

---@class m2m.RecentWrites
---@field weight integer roughly the bytes in use
---@field private by_key table<string, m2m.RecentWrite>
---@field private by_peer table<m2m.Peer, m2m.Queue>
---@field private ends table the list's sentinel
local RecentWrites = {}
RecentWrites.__index = RecentWrites

local PER_PEER = 1024
local MAX_WEIGHT, OVERHEAD = 4 << 20, 512

---@return m2m.RecentWrites
function RecentWrites.new()
  local ends = {}
  ends.older, ends.newer = ends, ends
  return setmetatable({ by_key = {}, by_peer = {}, ends = ends, weight = 0 }, RecentWrites)
end

---@private
---@param peer m2m.Peer
function RecentWrites:forget_oldest_of(peer)
  local queue = self.by_peer[peer]
  local write = queue:pop()
  if queue:size() == 0 then self.by_peer[peer] = nil end
  write.older.newer, write.newer.older = write.newer, write.older
  self.by_key[write.key] = nil
  self.weight = self.weight - #write.key - OVERHEAD
end

---@param write m2m.RecentWrite
---@param now number
---@param lifetime number
---@return boolean?
local function is_old(write, now, lifetime)
  return write.codes and now - write.time > lifetime
end

---@param peer m2m.Peer
---@param frame string up to its closing brace
---@param now number
---@param lifetime number
---@return m2m.RecentWrite write
---@return boolean is_new
function RecentWrites:note(peer, frame, now, lifetime)
  local ends = self.ends
  while is_old(ends.newer, now, lifetime) or self.weight > MAX_WEIGHT do
    self:forget_oldest_of(ends.newer.peer)
  end
  local key = peer .. frame
  local known = self.by_key[key]
  if known then
    -- It can be old and still here, behind one whose handler has not returned.
    local is_new = is_old(known, now, lifetime) or false
    if is_new then known.codes, known.time = nil, now end
    return known, is_new
  end
  local write = { key = key, peer = peer, time = now, older = ends.older, newer = ends }
  ends.older.newer, ends.older = write, write
  local queue = self.by_peer[peer] or Queue.new()
  self.by_key[key], self.by_peer[peer] = write, queue
  queue:push(write)
  self.weight = self.weight + #key + OVERHEAD
  if queue:size() > PER_PEER then self:forget_oldest_of(peer) end
  return write, true
end

return RecentWrites
