-- All that takes records out of an outbox: its policies, its batches, and a driver's session.
-- At a reload the outbox stays, and this is made anew. uplink/driver.lua has the contract of each method
-- that a driver calls.

local Policies = require "m2m.uplink.policies"
local Secrets = require "m2m.uplink.secrets"
local clock = require "m2m.loop.clock"
local log = require "m2m.base.log"
local loop = require "m2m.loop"
local next_batch = require "m2m.uplink.outbox.next_batch"
local random = require "m2m.loop.random"
local records = require "m2m.uplink.records"
local timestamps = require "m2m.uplink.timestamps"

---@alias m2m.Receive fun(payload: m2m.Payload, caller: m2m.Caller): boolean

---@class m2m.SenderOptions
---@field name string the driver's
---@field open m2m.OpenSession
---@field settings m2m.DriverSettings
---@field policies table<string, m2m.Policy>
---@field receive m2m.Receive
---@field clock_wait? number

---@class m2m.Sender: m2m.UplinkSource
---@field session m2m.UplinkSession
---@field closed? boolean
---@field private outbox m2m.Outbox
---@field private options m2m.SenderOptions
---@field private policies m2m.Policies
---@field private epoch string 8 random bytes, which begin each id
---@field private ids integer how many it has drawn
---@field private count integer of records in the open batch
---@field private max_count integer of records in a new batch
---@field private suspects integer records of the batch that was refused which have yet to get through
---@field private clock_timer? m2m.Timer while the time is not known
---@field private reached_at? number
local Sender = {}
Sender.__index = Sender

local BATCH_RECORDS, BATCH_BYTES = 1000, 64 << 10
local DEFAULT_CLOCK_WAIT, CLOCK_CHECK, LATE_CLOCK_CHECK = 60, 1, 30

---@return m2m.Secrets
function Sender:secrets()
  return Secrets.new(self.outbox)
end

---@return string
function Sender:new_id()
  self.ids = self.ids + 1
  return records.BATCH_ID:pack(self.epoch, self.ids & 0xffffffff)
end

---@return boolean
function Sender:has_due()
  return self.outbox:has_due()
end

---@param chosen string[]
---@param limit m2m.BatchLimit
---@return integer count of the first records that are within the limit together; at least 1
local function count_within(chosen, limit)
  local low, high, tried = 1, #chosen, #chosen
  while low < high do
    local fits = limit.measure(table.move(chosen, 1, tried, 1, {})) <= limit.size
    if fits then low = tried else high = tried - 1 end
    tried = (low + high + 1) // 2
  end
  return low
end

---@param limit? m2m.BatchLimit
---@return m2m.UplinkBatch?
---@return string? problem
function Sender:next_batch(limit)
  ---@type m2m.BatchShape
  local shape = {
    draw_id = function() return self:new_id() end, restamp = timestamps.correct,
    max_count = self.max_count, max_size = BATCH_BYTES,
  }
  if limit and limit.size < BATCH_BYTES then
    function shape.fit(chosen) return count_within(chosen, limit) end
  end
  local id, found = next_batch(self.outbox, shape)
  if not id then return nil, found --[[@as string]] end
  self.count = #found
  return { id = id, records = found --[[@as string[] ]] }
end

function Sender:accept()
  self.outbox:accept()
  -- If every part of a refused batch got through, it was too large, so batches grow back slowly.
  if self.count > self.suspects and self.count == self.max_count then
    self.max_count = math.min(self.max_count + self.max_count // 32 + 1, BATCH_RECORDS)
  end
  self.suspects = math.max(self.suspects - self.count, 0)
end

---@param reason string
---@return true?
---@return string? problem
function Sender:refuse(reason)
  if self.count > 1 then
    self.max_count, self.suspects = self.count // 2, self.count
    self.outbox:dissolve()
    return true
  end
  log.limited("%s: a record is set aside in the outbox: %s", self.options.name, reason)
  self.max_count, self.suspects = BATCH_RECORDS, 0
  local moved, problem = self.outbox:set_aside(reason)
  return moved, problem
end

---@param payload m2m.Payload
---@param caller m2m.Caller
---@return boolean is_taken
function Sender:receive(payload, caller)
  return not self.closed and self.options.receive(payload, caller)
end

---A network that reaches the server soon brings the time too, so records that would leave with a
---wrong one wait a little for it.
---@private
function Sender:check_clock()
  local outbox, now, status = self.outbox, clock.now(), self.session:status()
  local is_unknown, was_paused = outbox.clocks:learn(), outbox.is_paused
  if status.has_reached or status.is_one_way then self.reached_at = self.reached_at or now end
  local wait = self.options.clock_wait or DEFAULT_CLOCK_WAIT
  outbox.is_paused = is_unknown and now < (self.reached_at or now) + wait
  self.clock_timer = nil
  if is_unknown then
    local delay = outbox.is_paused and CLOCK_CHECK or LATE_CLOCK_CHECK
    self.clock_timer = loop.at(now + delay, function() self:check_clock() end)
  end
  if not was_paused or outbox.is_paused then return end
  if is_unknown then
    log.warn("%s: the clock is not set; records leave with the time that it gives", self.options.name)
  end
  self.session:on_due()
end

---@private
---@param queue m2m.RecordQueue
function Sender:on_change(queue)
  self.policies:attend(queue)
  if not self.clock_timer and self.outbox.clocks:learn() then self:check_clock() end
  if queue.due > 0 then self.session:on_due() end
end

---@private
---@return m2m.Sender?
---@return string? message
---@return string? code
function Sender:start()
  local outbox, options = self.outbox, self.options
  outbox.is_paused = outbox.clocks:learn()
  local session, message, code = options.open(options.settings, self)
  if not session then return nil, message, code end
  self.session, self.policies = session, Policies.start(outbox, options.policies)
  function outbox.on_change(queue) self:on_change(queue) end
  self:check_clock()
  if outbox:has_due() then session:on_due() end
  return self
end

---@param outbox m2m.Outbox
---@param options m2m.SenderOptions
---@return m2m.Sender?
---@return string? message
---@return string? code
function Sender.open(outbox, options)
  ---@type m2m.Sender
  local self = setmetatable({
    outbox = outbox, options = options, epoch = random.bytes(8), ids = 0, count = 0,
    max_count = BATCH_RECORDS, suspects = 0,
  }, Sender)
  return self:start()
end

function Sender:close()
  if self.closed then return end
  self.closed, self.outbox.on_change = true, nil
  self.session:close()
  self.policies:close()
  if self.clock_timer then self.clock_timer:cancel() end
end

return Sender
