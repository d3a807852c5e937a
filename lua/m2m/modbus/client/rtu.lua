-- One exchange in Modbus RTU, on a serial line or through a converter.
--
-- What comes back may hold our own request, noise, and late answers of any device, in any pieces. Only a
-- frame with a right CRC that client/unanswered.lua counts against this very call is its answer.

local Unanswered = require "m2m.modbus.client.unanswered"
local clock = require "m2m.loop.clock"
local codec = require("m2m.core").modbus
local echo = require "m2m.modbus.client.echo"
local framing = require "m2m.modbus.wire.framing"
local pdu = require "m2m.modbus.wire.pdu"
local timers = require "m2m.loop.timers"

---@class m2m.ModbusRtuChannel: m2m.ModbusChannel
---@field private connection m2m.ModbusConnection
---@field private framing m2m.ModbusFraming
---@field private unanswered table<integer, m2m.ModbusUnanswered> by device
---@field private echoes? boolean nil until this stream has shown it
---@field private stream? m2m.StreamConnection the one that `echoes` is known for
---@field private silent_waits integer timeouts in a row, with no byte at all
local Channel = {}
Channel.__index = Channel

---@class m2m.ModbusRtuExchange
---@field device integer
---@field request string
---@field frame string as it was sent
---@field awaits_echo boolean
---@field has_echoed? boolean
---@field doubtful? string an exception that may have been meant for an older request

local MAX_FRAME, OVERHEAD = 256, 3
-- Devices get this long to carry out a broadcast, which none of them answers.
local TURNAROUND = 0.1
-- A converter that has restarted may never say that it has forgotten the connection.
local MAX_SILENT_WAITS = 3

---@param connection m2m.ModbusConnection
---@param chosen m2m.ModbusFraming
---@return m2m.ModbusRtuChannel
function Channel.new(connection, chosen)
  return setmetatable({
    connection = connection, framing = chosen, unanswered = {}, silent_waits = 0,
  }, Channel)
end

---Uses up the input as far as the next answer of any device.
---@private
---@param device integer
---@param request string
---@return string? answer
---@return m2m.ModbusAttempt? attempt that it is counted against
---@return integer? device that sent it
function Channel:next_answer(device, request)
  local connection = self.connection
  local is_over = clock.now() >= connection.heard_at + self.framing.pause_limit
  local sender, answer, after = codec.find_rtu_answer(connection.input, 0, is_over, device, request:byte())
  if not sender then return nil end
  connection.input = connection.input:sub(after + 1)
  return answer, self.unanswered[sender] and self.unanswered[sender]:match(answer), sender
end

---Waits for the silence between frames, and counts the late answers that came before it.
---@private
---@param job m2m.ModbusJob
---@return true? may_send
---@return string? message
---@return string? code
function Channel:await_silence(job)
  local connection = self.connection
  local limit = clock.now() + job.timing.timeout + MAX_FRAME * self.framing.byte_time
  while connection.stream do
    if job.outcome.results then return nil, "the request was cancelled", "cancelled" end
    repeat until not self:next_answer(job.device, job.request)
    local silent_at = connection.heard_at + self.framing.silence
    if clock.now() >= silent_at then return true end
    if silent_at > limit then
      return nil, connection.address .. " is never silent: another master may be using it", "busy"
    end
    connection:wait_exactly_until(silent_at)
  end
  return connection:loss()
end

---@private
---@param exchange m2m.ModbusRtuExchange
---@param is_done fun(attempt: m2m.ModbusAttempt): boolean
---@return string? answer
function Channel:read_input(exchange, is_done)
  if exchange.awaits_echo and echo.skip(exchange, self.connection, self.framing) then return nil end
  while true do
    local answer, attempt, sender = self:next_answer(exchange.device, exchange.request)
    if not answer then return nil end
    if attempt and sender == exchange.device then
      if is_done(attempt) then return answer end
      if pdu.exception_of(answer) and pdu.fits(answer, exchange.request) then exchange.doubtful = answer end
    end
  end
end

---@private
---@param exchange m2m.ModbusRtuExchange
---@param deadline number for an answer to begin
---@param is_done fun(attempt: m2m.ModbusAttempt): boolean
---@return string? answer
function Channel:await_answer(exchange, deadline, is_done)
  local connection, limit = self.connection, deadline + MAX_FRAME * self.framing.byte_time
  while true do
    local now, over_at = clock.now(), connection.heard_at + self.framing.pause_limit
    local answer = self:read_input(exchange, is_done)
    if answer or not connection.stream then return answer end
    local is_arriving = connection.input ~= "" and now < over_at
    if now >= (is_arriving and limit + self.framing.pause_limit or deadline) then return nil end
    connection:wait_until(is_arriving and over_at or deadline)
  end
end

---@private
---@param is_silent boolean
function Channel:note_silence(is_silent)
  self.silent_waits = is_silent and self.silent_waits + 1 or 0
  local connection = self.connection
  local is_forgotten = self.framing.byte_time == 0 and self.silent_waits % MAX_SILENT_WAITS == 0
  -- Flow control could otherwise let a request out long after it has failed.
  if is_silent and (is_forgotten or connection.stream:backlog() > 0) then
    connection:drop "it does not answer"
  end
end

---Sends one frame, and waits.
---@private
---@param job m2m.ModbusJob
---@param request string
---@param call table
---@param is_done fun(attempt: m2m.ModbusAttempt): boolean
---@return string? answer
---@return string? message
---@return string? code
function Channel:send(job, request, call, is_done)
  local is_silent, message, code = self:await_silence(job)
  if not is_silent then return nil, message, code end
  local connection, frame, timeout = self.connection, codec.build_rtu(job.device, request), job.timing.timeout
  local exchange = {
    device = job.device, request = request, frame = frame,
    awaits_echo = self.echoes or not pdu.fits(request, request),
  }
  local attempt, sent_at = self.unanswered[job.device]:add(request, call, timeout), clock.now()
  connection.input, connection.received = "", 0
  connection.stream:write(frame)
  local answer = self:await_answer(exchange, sent_at + #frame * self.framing.byte_time + timeout, is_done)
  if not (answer or connection.stream) then return connection:loss() end
  if self.framing.echo == nil then
    local unexplained = connection.received - (answer and #answer + OVERHEAD or 0)
    self.echoes = echo.infer(exchange, unexplained, self.echoes)
  end
  self:note_silence(connection.received == 0)
  if not answer and exchange.doubtful then answer, attempt.is_refused = exchange.doubtful, true end
  return answer
end

---@private
---@param job m2m.ModbusJob
---@return string? answer
---@return string? message
---@return string? code
function Channel:broadcast(job)
  local is_silent, message, code = self:await_silence(job)
  if not is_silent then return nil, message, code end
  local frame = codec.build_rtu(job.device, job.request)
  self.connection.stream:write(frame)
  timers.sleep(#frame * self.framing.byte_time + TURNAROUND)
  if not self.connection.stream then return self.connection:loss() end
  return (pdu.expected(job.request))
end

---Makes sure that neither a late answer nor an echo can pass for the request's answer.
---@private
---@param job m2m.ModbusJob
---@return boolean? is_safe
---@return string? message
---@return string? code
function Channel:probe(job)
  local unanswered, request, call = self.unanswered[job.device], job.request, {}
  local function is_safe()
    local may_be_echo = self.echoes == nil and pdu.fits(request, request)
    return not (may_be_echo or unanswered:find_rival(request, job))
  end
  if unanswered[1] then repeat until not self:next_answer(job.device, request) end
  if is_safe() then return true end
  local _, message, code = self:send(job, unanswered:probe_for(request), call, function(attempt)
    return attempt.call == call or self.echoes ~= nil and is_safe()
  end)
  return not code and is_safe() or nil, message, code
end

---A late answer that has passed for the read's own is followed by that one, before the next read's.
---@private
---@param job m2m.ModbusJob
---@return boolean? is_own
---@return string? message
---@return string? code
function Channel:confirm(job)
  local unanswered, call = self.unanswered[job.device], { is_confirmation = true }
  local overtaken = unanswered.overtaken
  local answer, message, code = self:send(job, unanswered:probe_for(job.request), call, function(attempt)
    return attempt.call == call
  end)
  unanswered:note_confirmation(answer ~= nil)
  return not code and unanswered.overtaken == overtaken, message, code
end

---@param job m2m.ModbusJob
---@return string? answer
---@return string? message
---@return string? code
function Channel:exchange(job)
  if job.device == framing.BROADCAST then return self:broadcast(job) end
  -- Another adapter may have been plugged in.
  if self.stream ~= self.connection.stream then
    self.stream, self.echoes = self.connection.stream, self.framing.echo
  end
  self.unanswered[job.device] = self.unanswered[job.device] or Unanswered.new()
  local is_safe, message, code = self:probe(job)
  if not is_safe then return nil, message, code end
  local answer
  answer, message, code = self:send(job, job.request, job, function(attempt) return attempt.call == job end)
  if not (answer and self.unanswered[job.device]:find_skipped(answer)) then return answer, message, code end
  local is_own
  is_own, message, code = self:confirm(job)
  return is_own and answer or nil, message, code
end

return Channel
