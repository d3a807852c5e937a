-- The requests that read some entries of a map. Each reads as many as it can, gaps and all, so they are
-- as few as they can be, until the device refuses one.

local codec = require("m2m.core").modbus
local map_entries = require "m2m.modbus.wire.entries"
local pdu = require "m2m.modbus.wire.pdu"

---One request, for the entries from `first` to `last`.
---@class m2m.ModbusBlock
---@field plan m2m.ModbusPlan
---@field first integer
---@field last integer
---@field address integer
---@field request string
---@field is_proven? boolean the device has given its values
---@field is_read? boolean it did so when it was last asked
---@field retry_at? number for a single entry that the device has refused

---What a plan keeps of an entry, besides its address. Entries that are alike share one.
---@class m2m.ModbusKind
---@field area m2m.ModbusAreaName
---@field count integer
---@field type string
---@field bit? integer
---@field scale? number

---@class m2m.ModbusPlanLimits
---@field max_count? integer
---@field max_gap? integer

---@class m2m.ModbusPlan
---@field addresses integer[] of its entries, by area and address
---@field kinds m2m.ModbusKind[] the same entries
---@field fields m2m.ModbusFields the same, compiled
---@field blocks m2m.ModbusBlock[]
---@field private limits m2m.ModbusPlanLimits
local Plan = {}
Plan.__index = Plan

---@param entries m2m.ModbusEntry[]
---@param limits m2m.ModbusPlanLimits
---@return m2m.ModbusPlan
---@return m2m.ModbusEntry[] entries in the plan's order
function Plan.new(entries, limits)
  entries = map_entries.sorted(entries)
  local self = setmetatable({
    addresses = {}, kinds = {}, fields = codec.fields(entries),
    limits = { max_count = limits.max_count, max_gap = limits.max_gap },
  }, Plan)
  local known = {}
  for i, entry in ipairs(entries) do
    local key = ("%s %d %s %s %q"):format(entry.area, entry.count, entry.type, entry.bit, entry.scale)
    known[key] = known[key]
      or { area = entry.area, count = entry.count, type = entry.type, bit = entry.bit, scale = entry.scale }
    self.addresses[i], self.kinds[i] = entry.address, known[key]
  end
  self:reset()
  return self, entries
end

---@param first integer
---@param last integer
---@return m2m.ModbusBlock
function Plan:block(first, last)
  local address, finish = self.addresses[first], 0
  for i = first, last do finish = math.max(finish, self.addresses[i] + self.kinds[i].count) end
  local request = pdu.read(pdu.AREAS[self.kinds[first].area], address, finish - address)
  return { plan = self, first = first, last = last, address = address, request = request }
end

---@private
---@param first integer
---@return integer last entry that one request can read with it
function Plan:reach(first)
  local addresses, kinds, limits = self.addresses, self.kinds, self.limits
  local most = math.min(pdu.AREAS[kinds[first].area].max_read, limits.max_count or math.huge)
  local finish = addresses[first] + kinds[first].count
  for i = first + 1, #addresses do
    if kinds[i].area ~= kinds[first].area then return i - 1 end
    local is_near = addresses[i] - finish <= (limits.max_gap or math.huge)
    finish = math.max(finish, addresses[i] + kinds[i].count)
    if not is_near or finish - addresses[first] > most then return i - 1 end
  end
  return #addresses
end

---@private
function Plan:complete()
  local blocks = self.blocks
  local first = blocks[1] and blocks[#blocks].last + 1 or 1
  while first <= #self.addresses do
    blocks[#blocks + 1] = self:block(first, self:reach(first))
    first = blocks[#blocks].last + 1
  end
end

---Forgets what the device has refused.
function Plan:reset()
  self.blocks = {}
  self:complete()
end

---Puts a shorter block in the place of one, and merges all that follows anew.
---@param position integer
---@param block m2m.ModbusBlock
function Plan:shorten(position, block)
  self.blocks = table.move(self.blocks, 1, position - 1, 1, {})
  self.blocks[position] = block
  self:complete()
end

return Plan
