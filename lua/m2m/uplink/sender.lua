-- All that takes records out of an outbox: its policies, its batches, and a driver's session.
-- At a reload the outbox stays, and this is made anew. uplink/driver.lua has the contract of each method
-- that a driver calls.

local Policies = require "m2m.uplink.policies"
local Secrets = require "m2m.uplink.secrets"
local clock = require "m2m.loop.clock"
local log = require "m2m.base.log"
local loop = require "m2m.loop"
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
---@field private batch m2m.StoredRecord[] the records that `next_batch` gave last
---@field private good integer records that have been accepted since one was set aside
---@field private is_too_large? boolean a batch of about `max_count` was refused, and all of its parts passed
---@field private max_count integer of records in a new batch
---@field private suspects integer records of the batch that was refused which have yet to get through
---@field private rest? integer records that the server did not name in the batch that it has just refused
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
  return self.outbox:new_id()
end

---@return boolean
function Sender:has_due()
  return self.outbox:has_due()
end

---@private
---@param stored m2m.StoredRecord[]
---@return string[] records with their times corrected
function Sender:records_of(stored)
  local records, corrections = {}, self.outbox.clocks.corrections
  for i, record in ipairs(stored) do
    local correction = corrections[record.clock]
    records[i] = correction and timestamps.correct(record.bytes, correction) or record.bytes
  end
  return records
end

---@param stored m2m.StoredRecord[]
---@param limit? m2m.BatchLimit
---@return m2m.Marks? marks if they are wanted
local function marks_of(stored, limit)
  return limit and limit.wants_marks and require("m2m.uplink.outbox.marks").of(stored) or nil
end

---@param stored m2m.StoredRecord[]
---@param records string[] the same, as they would leave
---@param limit m2m.BatchLimit
---@return integer count of the first records that are within the limit together; at least 1
local function count_within(stored, records, limit)
  local low, high, tried = 1, #records, #records
  while low < high do
    local marks = limit.measures_marks and marks_of(table.move(stored, 1, tried, 1, {}), limit) or nil
    local fits = limit.measure(table.move(records, 1, tried, 1, {}), marks) <= limit.size
    if fits then low = tried else high = tried - 1 end
    tried = (low + high + 1) // 2
  end
  return low
end

---@param limit? m2m.BatchLimit
---@return m2m.UplinkBatch?
---@return string? problem
function Sender:next_batch(limit)
  local outbox = self.outbox
  ---@type m2m.BatchShape
  local shape = { max_count = self.rest or self.max_count, max_size = BATCH_BYTES }
  if limit and limit.size < BATCH_BYTES then
    function shape.fit(chosen) return count_within(chosen, self:records_of(chosen), limit) end
  end
  outbox.clocks:learn()
  local stored, problem = require "m2m.uplink.outbox.next_batch"(outbox, shape)
  if not stored then return nil, problem end
  self.batch = stored
  local marks = marks_of(stored, limit)
  if not (marks and require("m2m.uplink.outbox.marks").will_last(outbox, stored)) then self:sync_batch() end
  return { id = outbox.open_batch.id, records = self:records_of(stored), marks = marks }
end

function Sender:sync_batch()
  local batch = self.outbox.open_batch
  if not batch or batch.is_synced then return end
  local problem = self.outbox:sync_batch()
  if problem then log.limited("a restart now would send records twice: %s", problem) end
  batch.is_synced = true
end

function Sender:accept()
  local count, later_marks = #self.batch, (self.outbox.open_batch or {}).later_marks
  self.outbox:accept()
  if later_marks and not self:reconcile(later_marks, false) then self:doubt() end
  self.good, self.batch, self.rest = self.good + count, {}, nil
  if self.suspects > 0 then
    self.suspects = math.max(self.suspects - count, 0)
    self.is_too_large = self.suspects == 0
  elseif count == self.max_count then
    local growth = self.is_too_large and count // 32 + 1 or count
    self.max_count = math.min(count + growth, BATCH_RECORDS)
  end
end

---@param reason string
---@param positions? table<integer, true>
---@return true?
---@return string? problem
function Sender:refuse(reason, positions)
  local count, spans = #self.batch, {}
  self.rest = nil
  if count > 1 and not positions then
    self.max_count, self.suspects = count // 2, count
    self.outbox:dissolve()
    return true
  end
  for i, record in ipairs(self.batch) do
    if not positions or positions[i] then spans[#spans + 1] = record.queue:span_of(record) end
  end
  if not positions then
    -- Bad records often come at a steady rate, so the next batch goes about as far as the next one.
    self.max_count = math.max(1, math.min(self.good, BATCH_RECORDS))
    self.suspects, self.good, self.is_too_large = 0, 0, false
  elseif #spans < count then
    -- Newer records could be bad too, and would have all of these sent a third time.
    self.rest = count - #spans
  end
  local what = spans[2] and #spans .. " records are" or "a record is"
  log.limited("%s: %s set aside in the outbox: %s", self.options.name, what, reason)
  local moved, problem = self.outbox:set_aside(reason, spans)
  -- The next batch's marks will pass these records. If a power cut put them back, they would count as stored.
  if moved then self.outbox.database:sync() end
  return moved, problem
end

---@return string? id
function Sender:open_id()
  return self.outbox.open_batch and self.outbox.open_batch.id
end

---@return boolean
function Sender:is_in_doubt()
  self.outbox:check_run()
  return self.outbox.is_in_doubt == true
end

function Sender:doubt()
  self.outbox.is_in_doubt = true
end

---@param kept m2m.Marks
---@param has_batch boolean
---@return true?
---@return string? problem
function Sender:reconcile(kept, has_batch)
  local reconciled, problem = require("m2m.uplink.outbox.marks").apply(self.outbox, kept, has_batch)
  if reconciled then self.outbox.is_in_doubt = false end
  return reconciled, problem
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
    outbox = outbox, options = options, batch = {}, max_count = BATCH_RECORDS, suspects = 0,
    good = BATCH_RECORDS,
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
