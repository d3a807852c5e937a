-- Modbus devices for the client's tests. They share no code with the product.

local Network = require "m2m.test.network"
local Owner = require "m2m.loop.owner"
local m2m = require "m2m"
local pty = require "spec.support.pty"
local raw = require "spec.support.raw"
local support = require "spec.support"

local pack, unpack = string.pack, string.unpack

local devices = {}

function devices.rtu(id, pdu)
  local bytes, crc = string.char(id) .. pdu, 0xffff
  for i = 1, #bytes do
    crc = crc ~ bytes:byte(i)
    for _ = 1, 8 do crc = crc >> 1 ~ (crc & 1) * 0xa001 end
  end
  return bytes .. pack("<I2", crc)
end

function devices.tcp(transaction, id, pdu)
  return pack(">I2I2s2", transaction, 0, string.char(id) .. pdu)
end

local function read_bits(device, address, count)
  local bytes = {}
  for i = 0, count - 1 do bytes[i // 8 + 1] = (bytes[i // 8 + 1] or 0) | (device.coils[address + i] and 1 << i % 8 or 0) end
  return string.char(table.unpack(bytes))
end

local function carry_out(device, request)
  local number, address, word = unpack(">BI2I2", request)
  local registers = device.registers
  if number <= 2 then return pack("Bs1", number, read_bits(device, address, word)) end
  if number <= 4 then
    local words = {}
    for i = 1, word do words[i] = pack(">I2", registers[address + i - 1] or address + i - 1) end
    return pack("Bs1", number, table.concat(words))
  end
  if number == 5 then device.coils[address] = word == 0xff00 end
  if number == 6 then registers[address] = word end
  if number == 22 then registers[address] = registers[address] & word | unpack(">I2", request, 6) & ~word end
  for i = 0, number == 15 and word - 1 or -1 do device.coils[address + i] = request:byte(7 + i // 8) >> i % 8 & 1 == 1 end
  for i = 0, number == 16 and word - 1 or -1 do registers[address + i] = unpack(">I2", request, 7 + 2 * i) end
  return number == 22 and request or request:sub(1, 5)
end

--- A register that was never set holds its own address. `refuse(function, address, count)` gives an exception, or
--- "ignore". `delay` is a number of seconds, or a function that gives one.
local Line = {}
Line.__index = Line

function Line:add(id, device)
  device = device or {}
  device.registers, device.coils, device.asked = device.registers or {}, device.coils or {}, {}
  self[id] = device
  return device
end

function Line:on_request(id, request, frame_of)
  local device, number, address, word = self[id], unpack(">BI2I2", request .. "\0\0\0\0")
  local record = ("%d %d %d"):format(number, address, word)
  table.insert(self.log, { id = id, record = record, time = m2m.now() })
  if not device or device.is_off then return self.is_gateway and self.send(frame_of(string.char(number | 0x80, 11))) end
  table.insert(device.asked, record)
  local refusal = device.refuse and device.refuse(number, address, word)
  if refusal == "ignore" then return end
  local frame = frame_of(refusal and string.char(number | 0x80, refusal) or (device.answer or carry_out)(device, request))
  local delay = type(device.delay) == "function" and device.delay() or device.delay
  -- A device answers in order.
  device.free_at = math.max(device.free_at or 0, m2m.now()) + (type(delay) == "number" and delay or 0)
  local function send() (device.send or self.send)(frame) end
  if device.free_at > m2m.now() then m2m.after(device.free_at - m2m.now(), send) else send() end
end

function Line:on_data(bytes)
  if self.echoes then self.send(bytes) end
  self.input = self.input .. bytes
  while #self.input >= 8 do
    local input = self.input
    local number = input:byte(2)
    local size = not self.is_rtu and 6 + unpack(">I2", input, 5) or number == 22 and 10
      or (number == 15 or number == 16) and 9 + input:byte(7) or 8
    if #input < size then return end
    self.input = input:sub(size + 1)
    local id, request = input:byte(7), input:sub(8, size)
    if self.is_rtu then
      id, request = input:byte(1), input:sub(2, size - 2)
      assert(devices.rtu(id, request) == input:sub(1, size), "a wrong CRC")
    end
    self:on_request(id, request, function(pdu)
      return self.is_rtu and devices.rtu(id, pdu) or devices.tcp(unpack(">I2", input), id, pdu)
    end)
  end
end

function Line:on_end() end

local function new_line(is_rtu)
  return setmetatable({ is_rtu = is_rtu, input = "", log = {}, connections = 0 }, Line)
end

--- A line in memory, on a frozen clock. Returns it, and m2m.modbus as a script that is on it sees it.
function devices.simulated(address, is_rtu)
  support.freeze()
  local network, line = Network.new(), new_line(is_rtu or address:find "^serial" ~= nil)
  local where = assert(require("m2m.net.address").parse(address, { schemes = { "tcp", "serial" }, port = 502 }))
  line.listener = assert(network.transports[where.scheme].listen(where, function(stream)
    line.stream, line.input, line.connections = stream, "", line.connections + 1
    stream:start(line)
  end))
  function line.send(bytes) line.stream:write(bytes) end
  local owner = Owner.new { transports = network.transports }
  support.after_test(function() owner:close() end)
  return line, owner:copy_of(require "m2m.modbus")
end

--- Runs a function as a task while fake time passes, and returns its results.
function devices.await(fn, ...)
  local task = m2m.spawn(fn, ...)
  for _ = 1, 10000 do
    support.idle()
    if coroutine.status(task.thread) == "dead" then return task:join() end
    support.run_for(math.max(0, require("m2m.loop").next_deadline() - m2m.now()))
  end
  error "it did not return"
end

local function attach(line, stream)
  function line.send(bytes) stream:send(bytes) end
  function stream.on_bytes(_, bytes) line:on_data(bytes) end
  line:on_data(stream.buffer)
end

--- A line behind a pseudo-terminal at the path. Returns it, and its adapter.
function devices.on_pty(path, line)
  local far, adapter = pty.plug(path)
  line = line or new_line(true)
  attach(line, far)
  return line, adapter
end

--- A gateway on loopback. Returns it, and its address.
function devices.on_tcp(is_rtu)
  local line, listener = new_line(is_rtu), raw.listen()
  setmetatable(listener.waiting, { __newindex = function(_, _, stream)
    line.stream = stream
    attach(line, stream)
  end })
  return line, listener.address
end

return devices
