-- Changes some bits of a holding register: with function 22, or else with a read and a write.

local pdu = require "m2m.modbus.wire.pdu"

local bits = {}

local AREA = pdu.AREAS.holding

---@class m2m.ModbusBitChange
---@field device integer
---@field address integer
---@field mask integer the bits to change
---@field value integer what they become

---@param address integer
---@param mask integer
---@param value integer
---@return string request
local function mask_write(address, mask, value)
  return string.pack(">BI2I2I2", pdu.MASK_WRITE, address, ~mask & 0xffff, value)
end

---@param code? string
---@param exception? integer
---@return boolean
local function is_unanswered(code, exception)
  return code == "timeout" or code == "closed" or exception == pdu.NO_TARGET
end

---@param client m2m.ModbusClient
---@param change m2m.ModbusBitChange
---@param may_be_done? boolean then a register that already has the bits is not written
---@return true?
---@return string? message
---@return string? code
---@return integer? exception
local function read_and_write(client, change, may_be_done)
  local turn <close> = client.masking:queue()
  turn:wait()
  local answer, message, code, exception = client:ask(change.device, pdu.read(AREA, change.address, 1))
  if not answer then return nil, message, code, exception end
  local before = string.unpack(">I2", answer, 3)
  local after = before & ~change.mask | change.value
  if may_be_done and after == before then return true end
  return client:write_registers(change.device, AREA, change.address, string.pack(">I2", after))
end

---A mask that changes nothing tells a device that ignores the function from one whose answer was lost.
---@param client m2m.ModbusClient
---@param change m2m.ModbusBitChange
---@return boolean
local function ignores_masks(client, change)
  local _, _, code, exception = client:ask(change.device, mask_write(change.address, 0, 0))
  return is_unanswered(code, exception) or exception == pdu.ILLEGAL_FUNCTION
end

---@param client m2m.ModbusClient
---@param change m2m.ModbusBitChange
---@return true?
---@return string? message
---@return string? code
---@return integer? exception
function bits.write(client, change)
  local state, has_fallen_back = client:bus():state_of(change.device), false
  local request = mask_write(change.address, change.mask, change.value)
  local done, message, code, exception = client:write_or(change.device, request, function()
    has_fallen_back = true
    return read_and_write(client, change)
  end)
  if has_fallen_back or state.has_mask_write then return done, message, code, exception end
  if not (is_unanswered(code, exception) and ignores_masks(client, change)) then
    state.has_mask_write = done
    return done, message, code, exception
  end
  done, message, code, exception = read_and_write(client, change, true)
  state.lacks[pdu.MASK_WRITE] = done
  return done, message, code, exception
end

return bits
