-- Modbus requests and answers without their framing: a function's number, then its data.

local pack, unpack = string.pack, string.unpack

local pdu = {}

---@alias m2m.ModbusAreaName "coil"|"discrete"|"holding"|"input"

---@class m2m.ModbusArea
---@field name m2m.ModbusAreaName
---@field noun string
---@field has_bits? boolean
---@field read integer function
---@field max_read integer
---@field write_one? integer function
---@field write_many? integer function
---@field max_write? integer

---@type table<m2m.ModbusAreaName, m2m.ModbusArea>
pdu.AREAS = {
  coil = {
    name = "coil", noun = "coil", has_bits = true, read = 1, max_read = 2000,
    write_one = 5, write_many = 15, max_write = 1968,
  },
  discrete = { name = "discrete", noun = "discrete input", has_bits = true, read = 2, max_read = 2000 },
  holding = {
    name = "holding", noun = "holding register", read = 3, max_read = 125,
    write_one = 6, write_many = 16, max_write = 123,
  },
  input = { name = "input", noun = "input register", read = 4, max_read = 125 },
}

pdu.MASK_WRITE = 22

---@type table<integer, m2m.ModbusArea> what each function that we know reads or writes
pdu.AREA_OF = { [pdu.MASK_WRITE] = pdu.AREAS.holding }
for _, area in pairs(pdu.AREAS) do
  for _, number in ipairs { area.read, area.write_one, area.write_many } do pdu.AREA_OF[number] = area end
end

pdu.ILLEGAL_FUNCTION, pdu.ILLEGAL_ADDRESS, pdu.ILLEGAL_VALUE, pdu.DEVICE_FAILURE = 1, 2, 3, 4
pdu.NO_PATH, pdu.NO_TARGET = 10, 11

local EXCEPTIONS = {
  "illegal function", "illegal data address", "illegal data value", "server device failure",
  "acknowledged, and still in progress", "server device busy", "negative acknowledge", "memory parity error",
  [pdu.NO_PATH] = "gateway path unavailable", [pdu.NO_TARGET] = "gateway target device failed to respond",
}

local EXCEPTION_BIT = 0x80

---@param answer string
---@return integer? exception nil for any other answer
function pdu.exception_of(answer)
  if answer:byte() >= EXCEPTION_BIT then return answer:byte(2) or 0 end
end

---@param exception integer
---@return string
function pdu.explain(exception)
  return ("%s (exception %d)"):format(EXCEPTIONS[exception] or "an unknown error", exception)
end

---@param exception? integer
---@return boolean whether it is a gateway's word for a device that is not there
function pdu.means_absent(exception)
  return exception == pdu.NO_PATH or exception == pdu.NO_TARGET
end

---@param request string
---@param exception integer
---@return string answer
function pdu.refusal(request, exception)
  return string.char(request:byte() | EXCEPTION_BIT, exception)
end

---@param area m2m.ModbusArea
---@param address integer
---@param count integer
---@return string request
function pdu.read(area, address, count)
  return pack(">BI2I2", area.read, address, count)
end

---@param area m2m.ModbusArea
---@param count integer
---@return integer bytes that so many of its values take
function pdu.data_size(area, count)
  return area.has_bits and (count + 7) // 8 or 2 * count
end

---@param registers string two bytes for each coil, which are not both 0 if it is on
---@return string packed the first coil in the lowest bit
function pdu.pack_bits(registers)
  local bytes = {}
  for i = 0, #registers // 2 - 1 do
    local bit = unpack(">I2", registers, 2 * i + 1) ~= 0 and 1 << i % 8 or 0
    bytes[i // 8 + 1] = (bytes[i // 8 + 1] or 0) | bit
  end
  return string.char(table.unpack(bytes))
end

---@param area m2m.ModbusArea
---@param data string registers, or packed bits
---@param count integer
---@return (integer|boolean)[]
function pdu.values(area, data, count)
  local values = {}
  for i = 0, count - 1 do
    if area.has_bits then
      values[i + 1] = data:byte(i // 8 + 1) >> i % 8 & 1 == 1
    else
      values[i + 1] = unpack(">I2", data, 2 * i + 1)
    end
  end
  return values
end

---@param area m2m.ModbusArea
---@param address integer
---@param register string as for `pack_bits`, if it is a coil
---@return string request
function pdu.write_one(area, address, register)
  if area.has_bits and register ~= "\0\0" then register = "\xff\0" end
  return pack(">BI2", area.write_one, address) .. register
end

---@param area m2m.ModbusArea
---@param address integer
---@param registers string as for `pack_bits`, if they are coils
---@return string request
function pdu.write_many(area, address, registers)
  local data = area.has_bits and pdu.pack_bits(registers) or registers
  return pack(">BI2I2s1", area.write_many, address, #registers // 2, data)
end

---All that an answer must have in common with its request, unless it is an exception.
---@param request string
---@return string start of the answer
---@return integer? size of the answer; nil for a function that we do not know
function pdu.expected(request)
  local number = request:byte()
  local area = pdu.AREA_OF[number]
  if not area or #request < 5 then return request:sub(1, 1), nil end
  if number == area.write_many then return request:sub(1, 5), 5 end
  if number ~= area.read then return request, #request end
  local size = pdu.data_size(area, (unpack(">I2", request, 4)))
  return string.char(number, size & 0xff), 2 + size
end

---@param answer string
---@param request string
---@return boolean whether it could be the answer to that request, or an exception to it
function pdu.fits(answer, request)
  if answer:byte() >= EXCEPTION_BIT then
    return #answer == 2 and answer:byte() == request:byte() | EXCEPTION_BIT
  end
  local start, size = pdu.expected(request)
  return #answer == (size or #answer) and answer:sub(1, #start) == start
end

---@param request string
---@return string words as in "read holding registers 0 to 9"
function pdu.describe(request)
  local number = request:byte()
  local area = pdu.AREA_OF[number]
  if not area or #request < 5 then return "run function " .. number end
  local verb, address, count = number == area.read and "read" or "write", unpack(">I2I2", request, 2)
  if count == 1 or number ~= area.read and number ~= area.write_many then
    return ("%s %s %d"):format(verb, area.noun, address)
  end
  return ("%s %ss %d to %d"):format(verb, area.noun, address, address + count - 1)
end

return pdu
