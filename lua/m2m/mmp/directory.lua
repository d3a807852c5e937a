-- The clients that a broker has accepted, by identity.

local codec = require("m2m.core").mmp

---@class m2m.MmpDirectory
---@field count integer
---@field private by_key table<string, m2m.MmpPeer>
---@field private arrivals integer
local Directory = {}
Directory.__index = Directory

---@return m2m.MmpDirectory
function Directory.new()
  return setmetatable({ by_key = {}, count = 0, arrivals = 0 }, Directory)
end

---@param peer m2m.MmpPeer
---@param priority string
---@param host string
---@param name string
---@return boolean added false if another has that identity
function Directory:add(peer, priority, host, name)
  -- The key is the three payloads as they stand in a packet, so routing needs no parsing.
  local key = ("%s\xfe%s\xfe%s\xfe"):format(priority, host, name)
  if self.by_key[key] then return false end
  self.by_key[key], self.count, self.arrivals = peer, self.count + 1, self.arrivals + 1
  peer.key, peer.priority, peer.host, peer.name, peer.arrival = key, priority, host, name, self.arrivals
  return true
end

---@param peer m2m.MmpPeer
function Directory:remove(peer)
  if peer.key then self.by_key[peer.key], self.count = nil, self.count - 1 end
end

---@param key string
---@return m2m.MmpPeer?
function Directory:find(key)
  return self.by_key[key]
end

---@param priority string
---@param host string
---@param name string
---@return m2m.MmpPeer[] peers that match each field that is not empty, oldest first
function Directory:filter(priority, host, name)
  local found = {}
  for _, peer in pairs(self.by_key) do
    if (name == "" or name == peer.name) and (host == "" or host == peer.host)
      and (priority == "" or priority == peer.priority) then
      found[#found + 1] = peer
    end
  end
  table.sort(found, function(a, b) return a.arrival < b.arrival end)
  return found
end

---@param run string the three payloads of a filter
---@return m2m.MmpPeer[]
function Directory:filter_run(run)
  return self:filter(codec.split(run))
end

return Directory
