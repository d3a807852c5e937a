-- A server's connection in Modbus TCP. Requests are answered in order: while one waits, the rest do.

local Alarm = require "m2m.loop.alarm"
local clock = require "m2m.loop.clock"
local codec = require("m2m.core").modbus
local framing = require "m2m.modbus.wire.framing"
local log = require "m2m.base.log"
local pdu = require "m2m.modbus.wire.pdu"
local task = require "m2m.loop.task"
local timers = require "m2m.loop.timers"

local build_tcp, scan_tcp = codec.build_tcp, codec.scan_tcp

---@class m2m.ModbusSession: m2m.Receiver
---@field heard_at number
---@field close fun(self: m2m.ModbusSession)

---@class m2m.ModbusTcpSession: m2m.ModbusSession
---@field private endpoint m2m.ModbusEndpoint
---@field private stream m2m.StreamConnection
---@field private caller m2m.Caller
---@field private input string
---@field private is_busy? boolean
---@field private has_ended? boolean the peer sends no more
---@field private begun_at? number when the first byte of an unfinished frame came
---@field private alarm m2m.Alarm
local Session = {}
Session.__index = Session

local FRAME_TIMEOUT = 30
-- Masters use these for the device that the address itself names.
local ANY_DEVICE = { [0] = true, [255] = true }

---@param endpoint m2m.ModbusEndpoint
---@param stream m2m.StreamConnection
---@param caller m2m.Caller
---@return m2m.ModbusTcpSession
function Session.new(endpoint, stream, caller)
  local self = setmetatable({
    endpoint = endpoint, stream = stream, caller = caller, input = "", heard_at = clock.now(),
    is_busy = false,
  }, Session)
  self.alarm = Alarm.new(function() self:check_deadline() end)
  return self
end

---@private
---@param reason string
function Session:refuse(reason)
  log.limited("modbus: closed the connection of %s: %s", self.caller.peer, reason)
  self:close()
end

---@package
function Session:check_deadline()
  if not self.begun_at then return end
  if clock.now() < self.begun_at + FRAME_TIMEOUT then
    self.alarm:set(self.begun_at + FRAME_TIMEOUT)
  else
    self:refuse "it left a frame unfinished"
  end
end

---Runs as a task.
---@private
---@param id integer
---@param request string
---@param transaction integer
function Session:answer_later(id, request, transaction)
  local device = self.endpoint.device
  local answer = task.try("a Modbus request", device.answer, device, request, self.caller)
  self.stream:write(build_tcp(id, answer or pdu.refusal(request, pdu.DEVICE_FAILURE), transaction))
  self.is_busy = false
end

---@private
---@param id integer
---@param request string
---@param transaction integer
---@return boolean is_done false if the answer waits, and will go on with the input
function Session:begin(id, request, transaction)
  local has_waited = false
  self.is_busy = true
  task.start("a Modbus request", function()
    self:answer_later(id, request, transaction)
    if not has_waited then return end
    self.stream:set_paused(false)
    self:read_frames()
  end)
  has_waited = true
  if self.is_busy then self.stream:set_paused(true) end
  return not self.is_busy
end

---@private
---@param rest string input that waits for the next turn of the loop
function Session:pause(rest)
  self.input, self.begun_at, self.is_busy = rest, nil, true
  self.stream:set_paused(true)
  task.start("a Modbus request", function()
    timers.sleep(0)
    self.is_busy = false
    self.stream:set_paused(false)
    self:read_frames()
  end)
end

---@private
---@param is_progress boolean a frame has ended since the last call
function Session:await_rest(is_progress)
  if is_progress or not self.begun_at then self.begun_at = clock.now() end
  self.alarm:set(self.begun_at + FRAME_TIMEOUT)
end

---@private
function Session:read_frames()
  local input, offset, stream = self.input, 0, self.stream
  local frames_left = framing.FRAMES_PER_TURN
  while offset < #input do
    if frames_left == 0 then return self:pause(input:sub(offset + 1)) end
    local id, request, after, transaction = scan_tcp(input, offset)
    if not id and request then return self:refuse(request) end
    if not id then break end
    local device = self.endpoint.device
    local answer
    if id == device.id or ANY_DEVICE[id] then
      answer = device:answer_at_once(request)
    else
      answer = pdu.refusal(request, pdu.NO_TARGET)
    end
    offset, frames_left = after, frames_left - 1
    if answer then
      stream:write(build_tcp(id, answer, transaction))
    elseif not self:begin(id, request, transaction) then
      self.input, self.begun_at = input:sub(offset + 1), nil
      return
    end
    if not self.endpoint.sessions[self] then return end
  end
  self.input = input:sub(offset + 1)
  if self.has_ended then
    self:close()
  elseif offset < #input then
    self:await_rest(offset > 0)
  else
    self.begun_at = nil
  end
end

---@param bytes string
function Session:on_data(bytes)
  self.heard_at = clock.now()
  local stream = self.stream
  if self.input == "" and not self.is_busy and stream.answer then
    bytes = stream:answer(self.endpoint.device.responder, bytes) or ""
    if bytes == "" then return end
  end
  self.input = self.input .. bytes
  if not self.is_busy then self:read_frames() end
end

---@param problem? string
function Session:on_end(problem)
  self.has_ended = true
  if problem or not self.is_busy then self:close() end
end

function Session:close()
  self.endpoint.sessions[self], self.input = nil, ""
  self.alarm:set(nil)
  self.stream:close()
end

return Session
