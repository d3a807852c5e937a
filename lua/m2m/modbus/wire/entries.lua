-- What the entries of a map mean for a tree, at either end.

local types = require "m2m.tree.types"

local entries = {}

---Entries as csrc/bind/modbus_fields.c compiles them.
---@class m2m.ModbusFields
---@field decode fun(self: self, first: integer, last: integer, address: integer, data: string, values: any[])
---@field encode fun(self: self, index: integer, value: any): string?
---@field is_whole fun(self: self, index: integer): boolean

---@param entry m2m.ModbusEntry
---@return boolean
function entries.is_boolean(entry)
  return entry.type == "bool" or entry.bit ~= nil
end

---@param entry m2m.ModbusEntry
---@param is_whole boolean whether its scale keeps integers
---@return m2m.Type type that holds all its values
function entries.leaf_type(entry, is_whole)
  if entries.is_boolean(entry) then return types.named.bool end
  if entry.type == "string" then return types.named.string end
  local is_scaled = (entry.scale or 1) ~= 1 or (entry.offset or 0) ~= 0
  if not is_scaled and types.named[entry.type] then return types.named[entry.type] end
  return is_whole and types.named.i64 or types.named.f64
end

---@param entry m2m.ModbusEntry|m2m.ModbusKind
---@param path string
---@param value m2m.Value
---@return string message for a value that its registers cannot hold
function entries.misfit(entry, path, value)
  if entry.type == "string" then return ("%s has room for %d bytes"):format(path, 2 * entry.count) end
  local scaled = entry.scale and " with the scale " .. types.show(entry.scale) or ""
  return ("%s is a Modbus %s%s, which cannot hold %s"):format(path, entry.type, scaled, types.show(value))
end

---@param list m2m.ModbusEntry[]
---@return m2m.ModbusEntry[] copy by area and address, and otherwise in the same order
function entries.sorted(list)
  local copy, position = {}, {}
  for i, entry in ipairs(list) do copy[i], position[entry] = entry, i end
  table.sort(copy, function(a, b)
    if a.area ~= b.area then return a.area < b.area end
    if a.address ~= b.address then return a.address < b.address end
    return position[a] < position[b]
  end)
  return copy
end

return entries
