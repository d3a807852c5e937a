-- Writes one entry of a map to a device.

local map_entries = require "m2m.modbus.wire.entries"
local pdu = require "m2m.modbus.wire.pdu"

---@param client m2m.ModbusClient
---@param device integer
---@param address integer
---@param mask string its registers, with only its bit set
---@param value boolean
---@return true?
---@return string? message
---@return string? code
local function write_bit(client, device, address, mask, value)
  local offset = (mask:find "[^\0]" - 1) // 2
  local bit = string.unpack(">I2", mask, 2 * offset + 1)
  local change = { device = device, address = address + offset, mask = bit, value = value and bit or 0 }
  return require("m2m.modbus.client.bits").write(client, change)
end

---@param client m2m.ModbusClient
---@param device integer
---@param plan m2m.ModbusPlan
---@param index integer of the entry
---@param value m2m.Value of its leaf's type
---@param name string for messages
---@return m2m.Value? done the number or text that its registers now hold; true for a boolean
---@return string? message
---@return string? code as a tree gives them
return function(client, device, plan, index, value, name)
  local entry, address = plan.kinds[index], plan.addresses[index]
  local area = pdu.AREAS[entry.area]
  if not area.write_many then
    return nil, ("%s is read-only, as every %s is"):format(name, area.noun), "read_only"
  end
  local registers = plan.fields:encode(index, entry.bit and true or value)
  if not registers then return nil, map_entries.misfit(entry, name, value), "range" end
  if entry.count > area.max_write then return nil, name .. " is too long for one request", "range" end
  local done, message, code
  if entry.bit then
    done, message, code = write_bit(client, device, address, registers, value == true)
  else
    done, message, code = client:write_registers(device, area, address, registers)
  end
  if not done then return nil, message, code == "exception" and "refused" or code end
  if type(value) == "boolean" then return true end
  local values = {}
  plan.fields:decode(index, index, address, registers, values)
  return values[1] or true
end
