-- The clients that a broker has accepted, by identity.

---@class m2m.MmpDirectory
---@field count integer
---@field private arrivals integer
---@field private by_key table<string, m2m.MmpPeer>
---@field private groups table<string, m2m.MmpPeer[]> oldest first: by name, by host, and all
local Directory = {}
Directory.__index = Directory

---@return m2m.MmpDirectory
function Directory.new()
  return setmetatable({ by_key = {}, groups = {}, count = 0, arrivals = 0 }, Directory)
end

---@param host string
---@param name string
---@return string[] groups that such a client is in, the likely smallest first
local function groups_of(host, name)
  return { "name " .. name, "host " .. host, "all" }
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
  for _, group in ipairs(groups_of(host, name)) do
    self.groups[group] = self.groups[group] or {}
    table.insert(self.groups[group], peer)
  end
  return true
end

---@param peers m2m.MmpPeer[] oldest first
---@param peer m2m.MmpPeer one of them
---@return integer
local function position_of(peers, peer)
  local low, high = 1, #peers
  while low < high do
    local middle = (low + high) // 2
    if peers[middle].arrival < peer.arrival then low = middle + 1 else high = middle end
  end
  return low
end

---@param peer m2m.MmpPeer
function Directory:remove(peer)
  if not peer.key then return end
  self.by_key[peer.key], self.count = nil, self.count - 1
  for _, group in ipairs(groups_of(peer.host, peer.name)) do
    local peers = self.groups[group]
    table.remove(peers, position_of(peers, peer))
    if not peers[1] then self.groups[group] = nil end
  end
end

---@param key string
---@return m2m.MmpPeer?
function Directory:find(key)
  return self.by_key[key]
end

---@param priority string
---@param host string
---@param name string
---@param limit? integer
---@return m2m.MmpPeer[] peers that match each field that is not empty, oldest first
function Directory:filter(priority, host, name, limit)
  local found, group = {}, groups_of(host, name)[name ~= "" and 1 or host ~= "" and 2 or 3]
  for _, peer in ipairs(self.groups[group] or found) do
    if (host == "" or host == peer.host) and (priority == "" or priority == peer.priority) then
      found[#found + 1] = peer
      if #found == limit then break end
    end
  end
  return found
end

return Directory
