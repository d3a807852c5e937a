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

---@class m2m.ModbusPlanLimits
---@field max_count? integer
---@field max_gap? integer

---@class m2m.ModbusPlan
---@field entries m2m.ModbusEntry[] by area and address
---@field fields userdata the same, compiled
---@field blocks m2m.ModbusBlock[]
---@field private limits m2m.ModbusPlanLimits
local Plan = {}
Plan.__index = Plan

---@param entries m2m.ModbusEntry[]
---@param limits m2m.ModbusPlanLimits
---@return m2m.ModbusPlan
function Plan.new(entries, limits)
  entries = map_entries.sorted(entries)
  local self = setmetatable({ entries = entries, fields = codec.fields(entries), limits = limits }, Plan)
  self:reset()
  return self
end

---@param first integer
---@param last integer
---@return m2m.ModbusBlock
function Plan:block(first, last)
  local head, finish = self.entries[first], 0
  for i = first, last do finish = math.max(finish, self.entries[i].address + self.entries[i].count) end
  local request = pdu.read(pdu.AREAS[head.area], head.address, finish - head.address)
  return { plan = self, first = first, last = last, address = head.address, request = request }
end

---@private
---@param first integer
---@return integer last entry that one request can read with it
function Plan:reach(first)
  local head, limits = self.entries[first], self.limits
  local most = math.min(pdu.AREAS[head.area].max_read, limits.max_count or math.huge)
  local finish = head.address + head.count
  for i = first + 1, #self.entries do
    local entry = self.entries[i]
    local is_near = entry.area == head.area and entry.address - finish <= (limits.max_gap or math.huge)
    finish = math.max(finish, entry.address + entry.count)
    if not is_near or finish - head.address > most then return i - 1 end
  end
  return #self.entries
end

---@private
function Plan:complete()
  local blocks = self.blocks
  local first = blocks[1] and blocks[#blocks].last + 1 or 1
  while first <= #self.entries do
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
