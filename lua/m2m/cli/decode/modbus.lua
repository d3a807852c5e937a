-- m2m decode modbus: the frames of a capture, from either end or both, and what each asks or answers.

local codec = require("m2m.core").modbus
local pdu = require "m2m.modbus.wire.pdu"
local text = require "m2m.base.text"

local unpack = string.unpack

---@param area m2m.ModbusArea
---@param data string
---@param count integer
---@return string
local function list_values(area, data, count)
  local shown = {}
  for i, value in ipairs(pdu.values(area, data, count)) do
    shown[i] = area.has_bits and (value and "1" or "0") or tostring(value)
  end
  return table.concat(shown, " ")
end

---@param request string
---@return string? meaning nil if it is no request of a function that we know
local function explain_request(request)
  local number = request:byte()
  local area = pdu.AREA_OF[number]
  if not area or #request < 5 then return nil end
  local action, word = pdu.describe(request), unpack(">I2", request, 4)
  if number == area.read then return #request == 5 and action or nil end
  if number == area.write_one then
    return #request == 5 and ("%s: %d"):format(action, area.has_bits and word == 0xff00 and 1 or word) or nil
  end
  if number == pdu.MASK_WRITE then
    return #request == 7 and ("%s: AND 0x%04X, OR 0x%04X"):format(action, unpack(">I2I2", request, 4)) or nil
  end
  local size = pdu.data_size(area, word)
  if request:byte(6) ~= size or #request ~= 6 + size then return nil end
  return ("%s: %s"):format(action, list_values(area, request:sub(7), word))
end

---@param answer string
---@param request? string that it fits
---@return string? meaning nil if it is no answer of a function that we know
local function explain_answer(answer, request)
  local number, exception = answer:byte(), pdu.exception_of(answer)
  if exception then
    local action = request and pdu.describe(request) or "run function " .. (number & 0x7f)
    return #answer == 2 and ("cannot %s: %s"):format(action, pdu.explain(exception)) or nil
  end
  local area = pdu.AREA_OF[number]
  if not area then return request and "done, with the data " .. text.hex(answer:sub(2)) end
  if number ~= area.read then return (request or #answer == 5) and "done: " .. pdu.describe(answer) or nil end
  if answer:byte(2) ~= #answer - 2 then return nil end
  local count = area.has_bits and 8 * (#answer - 2) or (#answer - 2) // 2
  if not request then return ("%ss: %s"):format(area.noun, list_values(area, answer:sub(3), count)) end
  local values = list_values(area, answer:sub(3), (unpack(">I2", request, 4)))
  return ("%s: %s"):format(pdu.describe(request):gsub("^read ", ""), values)
end

---A capture does not say which way a frame went. One that fits the request before it is its answer.
---@param frame_pdu string
---@param key string|integer what a request shares with its answer
---@param requests table<string|integer, string> that are unanswered
---@return string meaning
---@return boolean? is_error
local function explain(frame_pdu, key, requests)
  local request, number = requests[key], frame_pdu:byte()
  requests[key] = nil
  local answered = request and pdu.fits(frame_pdu, request) and explain_answer(frame_pdu, request)
  if answered then return "answer: " .. answered end
  local asked = explain_request(frame_pdu)
  answered = not asked and explain_answer(frame_pdu)
  if answered then return "answer: " .. answered end
  if not asked and (pdu.AREA_OF[number] or pdu.exception_of(frame_pdu)) then
    return ("function %d has the wrong length"):format(number), true
  end
  requests[key] = frame_pdu
  asked = asked or ("run function %d with the data %s"):format(number, text.hex(frame_pdu:sub(2)))
  return "request: " .. asked
end

---@param input string
---@param emit m2m.PartSink
local function decode_tcp(input, emit)
  local offset, requests = 0, {}
  while offset < #input do
    local device, frame_pdu, after, transaction = codec.scan_tcp(input, offset)
    if not device then
      local problem = frame_pdu or "the frame is cut short"
      emit { offset = offset, bytes = input:sub(offset + 1), meaning = problem, is_error = true }
      return
    end
    local meaning, is_error = explain(frame_pdu, transaction, requests)
    local header = ("transaction %d, device %d"):format(transaction, device)
    emit { offset = offset, bytes = input:sub(offset + 1, offset + 7), meaning = header }
    emit { offset = offset + 7, bytes = frame_pdu, meaning = "  " .. meaning, is_error = is_error }
    offset = after
  end
end

---A frame of a function that we do not know has no length, and a capture has no silences. So it ends at
---the first right CRC, if no other frame starts before that.
---@param input string
---@param offset integer
---@return integer? device
---@return string pdu
---@return integer after
local function next_rtu(input, offset)
  local device, frame_pdu, after = codec.find_rtu(input, offset, true)
  for size = 4, math.min(256, (device and after - #frame_pdu - 3 or #input) - offset) do
    local id, body = input:byte(offset + 1), input:sub(offset + 2, offset + size - 2)
    if codec.build_rtu(id, body) == input:sub(offset + 1, offset + size) then
      return id, body, offset + size
    end
  end
  return device, frame_pdu, after
end

---@param input string
---@param emit m2m.PartSink
local function decode_rtu(input, emit)
  local offset, requests = 0, {}
  while offset < #input do
    local device, frame_pdu, after = next_rtu(input, offset)
    local start = device and after - #frame_pdu - 3 or #input
    if start > offset then
      local meaning = "noise, or a frame that is cut short or has a wrong CRC"
      emit { offset = offset, bytes = input:sub(offset + 1, start), meaning = meaning, is_error = true }
    end
    if not device then return end
    local meaning, is_error = explain(frame_pdu, device, requests)
    if device == 0 then requests[device] = nil end
    local whose = device == 0 and "broadcast" or "device " .. device
    emit { offset = start, bytes = string.char(device), meaning = whose }
    emit { offset = start + 1, bytes = frame_pdu, meaning = "  " .. meaning, is_error = is_error }
    emit { offset = after - 2, bytes = input:sub(after - 1, after), meaning = "  CRC, which is right" }
    offset = after
  end
end

---@param input string
---@return boolean
local function looks_like_rtu(input)
  local device, frame_pdu, after = next_rtu(input:sub(1, 512), 0)
  if device and after == #frame_pdu + 3 then return true end
  local tcp_device, problem = codec.scan_tcp(input, 0)
  return not tcp_device and problem ~= nil
end

---@param input string
---@param args table
---@param emit m2m.PartSink
return function(input, args, emit)
  local is_rtu = args.framing == "rtu" or not args.framing and looks_like_rtu(input)
  if is_rtu then decode_rtu(input, emit) else decode_tcp(input, emit) end
end
