-- The RTU requests that one device has not answered, and still may.
--
-- An RTU answer does not name its request. A device answers in order, but may skip any request. So an
-- answer is counted against the oldest request that it fits, which also ends all before that one. A new
-- request is safe to send only if its answer fits none of these. If it is not, a probe goes first: a read
-- whose answer has another length, and so proves that nothing older is on its way.
--
-- Some gateways do answer out of order. So a read that was skipped is remembered for a while, and an answer
-- that fits it is in doubt until a probe after it has shown that no second one follows.

local clock = require "m2m.loop.clock"
local pdu = require "m2m.modbus.wire.pdu"

---@class m2m.ModbusAttempt
---@field request string
---@field call table that made it; each attempt of a call may answer for the others
---@field expires number
---@field overtaken_until? number of a read: how long its answer may come after that of a later request
---@field is_refused? boolean an exception has been taken for it, which may have been an older one's

---@class m2m.ModbusUnanswered
---@field [integer] m2m.ModbusAttempt oldest first
---@field overtaken integer answers that have come after that of a later request
---@field private ignored integer confirming probes in a row that got no answer
---@field private skipped m2m.ModbusAttempt[] reads that were ended by the answer to a later request
local Unanswered = {}
Unanswered.__index = Unanswered

local MAX_KEPT = 64
local MAX_IGNORED = 3
-- No answer is expected after the longer of these.
local SHORTEST_WAIT, WAIT_IN_TIMEOUTS = 30, 10
-- Meters that have only 32-bit values refuse an odd count, or ignore it. So no size is tried twice in a row.
local PROBE_SIZES = { 2, 1, 4, 3, 6, 5, 8, 7 }

---@return m2m.ModbusUnanswered
function Unanswered.new()
  return setmetatable({ skipped = {}, overtaken = 0, ignored = 0 }, Unanswered)
end

---@param request string
---@param call table
---@param timeout number
---@return m2m.ModbusAttempt
function Unanswered:add(request, call, timeout)
  if #self == MAX_KEPT then table.remove(self, 1) end
  local wait = math.max(SHORTEST_WAIT, WAIT_IN_TIMEOUTS * timeout)
  local attempt = { request = request, call = call, expires = clock.now() + wait }
  if not (call.is_urgent or call.is_confirmation) then
    attempt.overtaken_until = clock.now() + WAIT_IN_TIMEOUTS * timeout
  end
  self[#self + 1] = attempt
  return attempt
end

---@private
---@param count integer of the oldest attempts
function Unanswered:skip(count)
  local skipped = self.skipped
  for i = 1, count do
    if #skipped == MAX_KEPT then table.remove(skipped, 1) end
    if self[i].overtaken_until then skipped[#skipped + 1] = self[i] end
  end
end

---A device that ignores probes would cost a timeout for each read, so it ends the doubt.
---@param is_answered boolean
function Unanswered:note_confirmation(is_answered)
  self.ignored = is_answered and 0 or self.ignored + 1
  if self.ignored >= MAX_IGNORED then self.skipped, self.ignored = {}, 0 end
end

---@param answer string
---@return integer? position of a skipped read whose values it could be
function Unanswered:find_skipped(answer)
  local skipped = self.skipped
  while skipped[1] and skipped[1].overtaken_until <= clock.now() do table.remove(skipped, 1) end
  for i, attempt in ipairs(skipped) do
    if not pdu.exception_of(answer) and pdu.fits(answer, attempt.request) then return i end
  end
end

---@param answer string
---@return m2m.ModbusAttempt? attempt that it is counted against
function Unanswered:match(answer)
  local is_exception = pdu.exception_of(answer) ~= nil
  for i, attempt in ipairs(self) do
    if pdu.fits(answer, attempt.request) and not (is_exception and attempt.is_refused) then
      -- An exception may be that of a later request.
      self:skip(is_exception and self[i + 1] and i or i - 1)
      table.move(self, i + 1, #self + i, 1)
      return attempt
    end
  end
  local position = self:find_skipped(answer)
  if not position then return nil end
  table.remove(self.skipped, position)
  self.overtaken = self.overtaken + 1
end

---@param request string
---@param call? table whose own attempts do not count
---@return integer? position of the latest attempt whose answer could pass for this request's
function Unanswered:find_rival(request, call)
  while self[1] and self[1].expires <= clock.now() do table.remove(self, 1) end
  if not self[1] then return nil end
  local start = pdu.expected(request)
  for i = #self, 1, -1 do
    if self[i].call ~= call and pdu.expected(self[i].request) == start then return i end
  end
end

---@param request string
---@return string probe that reads where the request does
function Unanswered:probe_for(request)
  local area, address = pdu.AREAS.holding, 0
  if pdu.AREA_OF[request:byte()] and #request >= 5 then
    area, address = pdu.AREA_OF[request:byte()], string.unpack(">I2", request, 2)
  end
  local rival, own, probe = self:find_rival(request) or 0, pdu.expected(request), nil
  for _, size in ipairs(PROBE_SIZES) do
    probe = pdu.read(area, address, area.has_bits and 8 * size - 7 or size)
    local start, is_distinct = pdu.expected(probe), not (self[1] and self[#self].request == probe)
    for i = 1, rival do is_distinct = is_distinct and pdu.expected(self[i].request) ~= start end
    if is_distinct and start ~= own and not pdu.fits(probe, probe) then break end
  end
  return probe
end

return Unanswered
