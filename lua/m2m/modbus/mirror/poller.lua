-- Reads one device's plans, and learns which requests it refuses.
--
-- When a block is refused, the poller finds its longest start that the device does give. That becomes a
-- block, and the rest is planned anew. So a gap or a limit costs one more request, and is found once.

local clock = require "m2m.loop.clock"
local pdu = require "m2m.modbus.wire.pdu"

---Neither method may wait.
---@class m2m.ModbusSink
---@field on_values fun(self: m2m.ModbusSink, block: m2m.ModbusBlock, values: m2m.Value[], data: string)
---with the values from 1
---@field on_failure fun(self: m2m.ModbusSink, block: m2m.ModbusBlock, message: string)

---A device that has "failed" answers, but that says nothing of the request.
---@alias m2m.ModbusOutcome "read"|"refused"|"failed"|"absent"

---@class m2m.ModbusPoller
---@field private client m2m.ModbusClient
---@field private device integer
---@field private sink m2m.ModbusSink
---@field private witness? m2m.ModbusBlock the latest that got any answer
---@field private guesses integer blocks that were tried in place of a witness
---@field private looks integer for the device, since it last answered one
local Poller = {}
Poller.__index = Poller

-- An inverter that sleeps refuses registers that it has by day.
local RETRY_AFTER = 60
local LOOKS_PER_GUESS = 4

---@param client m2m.ModbusClient
---@param device integer
---@param sink m2m.ModbusSink
---@return m2m.ModbusPoller
function Poller.new(client, device, sink)
  return setmetatable({ client = client, device = device, sink = sink, guesses = 0, looks = 0 }, Poller)
end

---@private
---@param block m2m.ModbusBlock
---@param retries integer
---@return m2m.ModbusOutcome
---@return string message
---@return integer? exception
function Poller:ask(block, retries)
  local answer, message, code, exception = self.client:ask(self.device, block.request, retries)
  block.is_read = answer ~= nil
  if answer then
    local data, values = answer:sub(3), {}
    self.witness, block.is_proven = block, true
    block.plan.fields:decode(block.first, block.last, block.address, data, values)
    self.sink:on_values(block, values, data)
    return "read", ""
  end
  ---@cast message string
  if pdu.means_absent(exception) or not exception and code ~= "malformed" then return "absent", message end
  self.witness = self.witness or block
  return (exception or 0) <= pdu.DEVICE_FAILURE and "refused" or "failed", message, exception
end

---Some devices refuse by saying nothing. That shows when they answer another request in between.
---@private
---@param block m2m.ModbusBlock
---@return m2m.ModbusOutcome
---@return string message
---@return integer? exception
function Poller:read(block)
  local outcome, message, exception = self:ask(block, block.retry_at and 0 or self.client.timing.retries)
  if outcome ~= "absent" or block.is_proven or not self.witness then return outcome, message, exception end
  if self:ask(self.witness, 0) == "absent" then return "absent", message end
  if not block.retry_at then outcome, message, exception = self:ask(block, 0) end
  if outcome ~= "absent" then return outcome, message, exception end
  return "refused", ("device %d ignores the request to %s"):format(self.device, pdu.describe(block.request))
end

---@private
---@param block m2m.ModbusBlock of one entry
---@param message string
---@param exception? integer
function Poller:set_aside(block, message, exception)
  block.retry_at = clock.now() + (exception == pdu.DEVICE_FAILURE and 0 or RETRY_AFTER)
  self.sink:on_failure(block, message)
end

---Tries 1, 2, 4 and more entries, since many devices refuse every gap, and then halves the difference.
---@private
---@param refused m2m.ModbusBlock
---@return m2m.ModbusBlock? start the longest that is read, or else its first entry alone
---@return m2m.ModbusOutcome? interruption
---@return string? message
function Poller:find_start(refused)
  local longest, good, bad = nil, 0, refused.last - refused.first + 1
  while bad - good > 1 do
    local count = math.min(math.max(1, 2 * good), (good + bad) // 2)
    local block = refused.plan:block(refused.first, refused.first + count - 1)
    local outcome, message, exception = self:read(block)
    if outcome == "read" then
      longest, good = block, count
    elseif outcome ~= "refused" then
      return nil, outcome, message
    elseif count == 1 then
      self:set_aside(block, message, exception)
      return block
    else
      bad = count
    end
  end
  return longest
end

---Reads one block of a plan. Those after it may have changed when this returns.
---@param plan m2m.ModbusPlan
---@param position integer
---@return string? absence why the device is taken to be absent
---@return boolean? has_recovered it gives an entry that it had refused
function Poller:poll(plan, position)
  local block = plan.blocks[position]
  if block.retry_at and block.retry_at > clock.now() then return nil end
  local outcome, message, exception = self:read(block)
  if outcome == "read" then return nil, block.retry_at ~= nil end
  if outcome == "refused" and block.first == block.last then
    return self:set_aside(block, message, exception)
  end
  if outcome == "refused" then
    local start, interruption, cause = self:find_start(block)
    if start then return plan:shorten(position, start) end
    outcome, message = interruption --[[@as m2m.ModbusOutcome]], cause --[[@as string]]
  end
  if outcome ~= "absent" then return self.sink:on_failure(block, message) end
  -- The device may have begun to ignore this one request.
  block.is_proven = false
  return message
end

---Asks one thing: what the device has answered before, or else each single entry in turn.
---@param plan m2m.ModbusPlan
---@return boolean
function Poller:is_answering(plan)
  local block = self.witness
  self.looks = self.looks + 1
  if not block or self.looks % LOOKS_PER_GUESS == 0 then
    local index = self.guesses % #plan.addresses + 1
    block, self.guesses = plan:block(index, index), self.guesses + 1
  end
  if self:ask(block, 0) == "absent" then return false end
  self.witness, self.looks = block, 0
  return true
end

-- The regular look of a mirror has a name of its own, since a simulation makes that one wait for a change.
Poller.look_for_device = Poller.is_answering

return Poller
