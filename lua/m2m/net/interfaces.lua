-- This machine's IPv4 addresses.

local uv = require "luv"

local interfaces = {}

---@class m2m.Interface
---@field ip string
---@field broadcast string that of its subnet
---@field loopback boolean

---@param ip string
---@param netmask string
---@return string
local function broadcast_of(ip, netmask)
  local next_mask = netmask:gmatch "%d+"
  return (ip:gsub("%d+", function(byte) return tostring(tonumber(byte) | ~tonumber(next_mask()) & 0xff) end))
end

---@return m2m.Interface[] those that are up, one for each address
function interfaces.list()
  local found = {}
  for _, addresses in pairs(uv.interface_addresses() or {}) do
    for _, entry in ipairs(addresses) do
      if entry.family == "inet" then
        found[#found + 1] = {
          ip = entry.ip, broadcast = broadcast_of(entry.ip, entry.netmask), loopback = entry.internal,
        }
      end
    end
  end
  return found
end

return interfaces
