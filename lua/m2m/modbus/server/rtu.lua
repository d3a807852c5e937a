-- A server's serial line, or a connection that carries RTU frames.
--
-- It keeps no state between frames, so a device on the line that does not answer cannot put it out of
-- step. On a line it speaks only after the silence, and not at all once the master has moved on.

local Alarm = require "m2m.loop.alarm"
local Echo = require "m2m.modbus.server.echo"
local Lock = require "m2m.loop.lock"
local clock = require "m2m.loop.clock"
local codec = require("m2m.core").modbus
local framing = require "m2m.modbus.wire.framing"
local log = require "m2m.base.log"
local pdu = require "m2m.modbus.wire.pdu"
local task = require "m2m.loop.task"
local timers = require "m2m.loop.timers"

---@class m2m.ModbusRtuSession: m2m.ModbusSession
---@field private endpoint m2m.ModbusEndpoint
---@field private stream m2m.StreamConnection
---@field private caller m2m.Caller
---@field private framing m2m.ModbusFraming
---@field private input string
---@field private frames integer heard so far, but for our own
---@field private turns m2m.Lock of the requests that are being answered
---@field private echo m2m.ModbusEcho
---@field private is_paused? boolean the rest of the input waits for the next turn of the loop
---@field private alarm m2m.Alarm
local Session = {}
Session.__index = Session

local MAX_FRAME = 256
local MAX_WAITING = 256

---@param endpoint m2m.ModbusEndpoint
---@param stream m2m.StreamConnection
---@param caller m2m.Caller
---@return m2m.ModbusRtuSession
function Session.new(endpoint, stream, caller)
  local chosen = endpoint.framing
  local self = setmetatable({
    endpoint = endpoint, stream = stream, caller = caller, framing = chosen, input = "", frames = 0,
    turns = Lock.new(), echo = Echo.new(chosen), heard_at = clock.now(),
  }, Session)
  self.alarm = Alarm.new(function() self:read_frames() end)
  return self
end

---@private
---@param answer string
---@param frames integer as it was just after the request
function Session:send(answer, frames)
  local chosen = self.framing
  if chosen.silence > 0 then
    timers.sleep(math.max(0, self.heard_at + chosen.silence - clock.now()))
    if self.frames > frames then return end
  end
  local frame = codec.build_rtu(self.endpoint.device.id, answer)
  self.echo:note_sent(frame)
  self.stream:write(frame)
end

---Runs as a task.
---@private
---@param request string
---@param is_broadcast boolean
---@param frames integer
function Session:serve(request, is_broadcast, frames)
  local turn <close> = self.turns:queue()
  if not turn:wait() then return end
  local device = self.endpoint.device
  local answer = device:answer_at_once(request)
    or task.try("a Modbus request", device.answer, device, request, self.caller)
  if not is_broadcast then self:send(answer or pdu.refusal(request, pdu.DEVICE_FAILURE), frames) end
end

---@private
---@param id integer
---@param request string
function Session:on_request(id, request)
  if id ~= self.endpoint.device.id and id ~= framing.BROADCAST then return end
  if #self.turns >= MAX_WAITING then
    log.limited("modbus: dropped a request from %s: too many are waiting", self.caller.peer)
    return
  end
  task.start("a Modbus request", self.serve, self, request, id == framing.BROADCAST, self.frames)
end

---@package
function Session:read_frames()
  local over_at = self.heard_at + self.framing.pause_limit
  local input, offset, is_over = self.input, 0, clock.now() >= over_at
  local frames_left = framing.FRAMES_PER_TURN
  while frames_left > 0 do
    local id, frame_pdu, after, is_answer = codec.find_rtu(input, offset, is_over)
    if not id then break end
    offset, frames_left = after, frames_left - 1
    if not self.echo:is_ours(id, frame_pdu) then
      self.frames = self.frames + 1
      if not is_answer then self:on_request(id, frame_pdu) end
    end
  end
  if not self.endpoint.sessions[self] then return end
  if self.is_paused or frames_left == 0 then
    self.is_paused = frames_left == 0
    self.stream:set_paused(self.is_paused)
  end
  if self.is_paused then
    self.input, self.heard_at = input:sub(offset + 1), clock.now()
    self.alarm:set(clock.now())
    return
  end
  -- A line has no longer pause inside a frame, but a network may.
  local is_noise = is_over and self.framing.byte_time > 0
  self.input = is_noise and "" or input:sub(math.max(offset + 1, #input - 2 * MAX_FRAME))
  if self.input ~= "" and not is_over then self.alarm:set(over_at) end
end

---@param bytes string
function Session:on_data(bytes)
  self.input, self.heard_at = self.input .. bytes, clock.now()
  self.echo.received = self.echo.received + #bytes
  self:read_frames()
end

---What the peer has already asked is still answered.
---@param problem? string
function Session:on_end(problem)
  if problem then
    self:close()
    return
  end
  task.start("a Modbus request", function()
    local turn <close> = self.turns:queue()
    turn:wait()
    self:close()
  end)
end

function Session:close()
  self.endpoint.sessions[self], self.input = nil, ""
  self.alarm:set(nil)
  self.echo:close()
  self.turns:turn_away()
  self.stream:close()
end

return Session
