-- Bounds the peers of one UDP address. UDP has no close, so past the limit the oldest is forgotten.
-- Strangers have a limit of their own, so that junk from many ports cannot push a device out.

---Connections in the order that they came.
---@class m2m.PeerLine
---@field places table<m2m.M3daConnection, integer>
---@field members table<integer, m2m.M3daConnection>
---@field first integer no place before it is taken
---@field last integer
---@field count integer

---@class m2m.ServerPeers
---@field private max integer
---@field private strangers m2m.PeerLine
---@field private devices m2m.PeerLine
local Peers = {}
Peers.__index = Peers

---@return m2m.PeerLine
local function new_line()
  return { places = {}, members = {}, first = 1, last = 0, count = 0 }
end

---@param line m2m.PeerLine
---@param connection m2m.M3daConnection
---@return boolean was_there
local function leave(line, connection)
  local place = line.places[connection]
  if not place then return false end
  line.places[connection], line.members[place], line.count = nil, nil, line.count - 1
  while line.first <= line.last and not line.members[line.first] do line.first = line.first + 1 end
  return true
end

---@param line m2m.PeerLine
---@param connection m2m.M3daConnection
---@param max integer
local function join(line, connection, max)
  line.last, line.count = line.last + 1, line.count + 1
  line.places[connection], line.members[line.last] = line.last, connection
  if line.count > max then line.members[line.first]:close() end
end

---@param max integer of devices, and of strangers
---@return m2m.ServerPeers
function Peers.new(max)
  return setmetatable({ max = max, strangers = new_line(), devices = new_line() }, Peers)
end

---@param connection m2m.M3daConnection that is new
function Peers:add(connection)
  join(self.strangers, connection, self.max)
end

---@param connection m2m.M3daConnection that has passed the gate
function Peers:admit(connection)
  if leave(self.strangers, connection) then join(self.devices, connection, self.max) end
end

---@param connection m2m.M3daConnection that is closed
function Peers:remove(connection)
  leave(self.strangers, connection)
  leave(self.devices, connection)
end

return Peers
