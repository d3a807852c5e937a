-- One exchange in Modbus TCP. Its transaction id tells an answer from a late one to an earlier request.

local clock = require "m2m.loop.clock"
local codec = require("m2m.core").modbus

---How a bus asks a device. With no answer in time, `exchange` returns nothing.
---@class m2m.ModbusChannel
---@field exchange fun(self: m2m.ModbusChannel, job: m2m.ModbusJob): string?, string?, string?

---@class m2m.ModbusTcpChannel: m2m.ModbusChannel
---@field private connection m2m.ModbusConnection
---@field private transaction integer the latest
---@field private silent_waits integer timeouts in a row, with no byte from the peer
local Channel = {}
Channel.__index = Channel

-- A peer that has restarted may never say that it has forgotten the connection.
local MAX_SILENT_WAITS = 3

---@param connection m2m.ModbusConnection
---@return m2m.ModbusTcpChannel
function Channel.new(connection)
  return setmetatable({ connection = connection, transaction = 0, silent_waits = 0 }, Channel)
end

---Uses up the frames that have come.
---@private
---@return string? answer to the latest request
---@return string? problem
function Channel:take_answer()
  local connection = self.connection
  while connection.input ~= "" do
    local device, answer, after, transaction = codec.scan_tcp(connection.input, 0)
    if not device then return nil, answer end
    connection.input, self.silent_waits = connection.input:sub(after + 1), 0
    if transaction == self.transaction then return answer end
  end
end

---@private
function Channel:note_timeout()
  self.silent_waits = self.silent_waits + 1
  -- If half a frame is never finished, the start of the next would pass for its rest.
  if self.connection.input == "" and self.silent_waits < MAX_SILENT_WAITS then return end
  self.silent_waits = 0
  self.connection:drop "it does not answer"
end

---@param job m2m.ModbusJob
---@return string? answer
---@return string? message
---@return string? code
function Channel:exchange(job)
  local connection, deadline = self.connection, clock.now() + job.timing.timeout
  self.transaction = self.transaction + 1 & 0xffff
  connection.stream:write(codec.build_tcp(job.device, job.request, self.transaction))
  repeat
    connection:wait_until(deadline)
    local answer, problem = self:take_answer()
    if answer then return answer end
    if problem then
      connection:drop(problem)
      local message = ("%s does not speak Modbus TCP: %s"):format(connection.address, problem)
      return nil, message .. "; try the framing 'rtu'", "protocol"
    end
    if not connection.stream then return connection:loss() end
  until clock.now() >= deadline
  self:note_timeout()
end

return Channel
