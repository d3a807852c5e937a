-- Sending policies: when the records that each of an outbox's queues holds are released.

local Clocks = require "m2m.uplink.outbox.clocks"
local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local loop = require "m2m.loop"

---Whichever of these comes first releases a record.
---@class m2m.Policy
---@field latency? number after it was pushed
---@field period? number
---@field cron? string
---@field onboot? number after the uplink has opened
---@field manual? boolean

---@class m2m.Policies
---@field private outbox m2m.Outbox
---@field private named table<string, m2m.Policy>
---@field private started number
---@field private timers table<string, m2m.Timer[]> by policy, while it holds records
---@field private boot_timers m2m.Timer[]
---@field private review_timer? m2m.Timer
local Policies = {}
Policies.__index = Policies

local KEYS = {
  latency = check.seconds, period = check.period, cron = check.string, onboot = check.seconds,
  manual = check.boolean,
}
local A_DAY, CLOCK_CHECK = 86400, 5

---@param called string the function
---@param name any
---@param policy any
local function check_policy(called, name, policy)
  if not check.text.test(name) then check.misuse("%s: 'policies' must be a table by name", called) end
  local where = ("%s: policy '%s'"):format(called, name)
  check.options(where, check.argument(called, "policies." .. name, policy, check.table), KEYS)
  if policy.cron then require("m2m.loop.cron").check(where, "cron", policy.cron) end
  local is_timed = policy.latency or policy.period or policy.cron or policy.onboot
  if policy.manual and is_timed then check.misuse("%s: 'manual' goes with nothing else", where) end
  if not (policy.manual or is_timed) then
    check.misuse("%s: it needs 'latency', 'period', 'cron', 'onboot' or 'manual'", where)
  end
end

---@param called string the function
---@param given? table
---@return table<string, m2m.Policy> named with those that every uplink has
---@return table<string, number> delays for the outbox's settings
function Policies.check(called, given)
  local named, delays = { default = { latency = 0 }, now = { latency = 0 }, manual = { manual = true } }, {}
  for name, policy in pairs(given or {}) do
    check_policy(called, name, policy)
    named[name] = check.merge(policy)
  end
  for name, policy in pairs(named) do
    local delay = clock.earliest(policy.latency, policy.period) or policy.cron and A_DAY or math.huge
    delays[name] = delay > 0 and delay or nil
  end
  return named, delays
end

---@private
---@param name string
function Policies:release(name)
  local queue = self.outbox.queues[name]
  if queue then self.outbox:release(queue) end
end

---Nothing ticks while a policy holds nothing.
---@private
---@param name string
---@param age? number of its oldest record, if that is from before this start
function Policies:hold(name, age)
  local policy, now, timers = self.named[name], clock.now(), {}
  local function release() self:release(name) end
  local wait = policy.period and policy.period - (now - self.started) % policy.period
  wait = clock.earliest(wait, age and policy.period and policy.period - age)
  wait = clock.earliest(wait, policy.latency and policy.latency - (age or 0))
  if wait then timers[1] = loop.at(now + wait, release) end
  if policy.cron then timers[#timers + 1] = require("m2m.loop.cron").start(policy.cron, release) end
  self.timers[name] = timers
end

---@private
---@param name string
function Policies:cancel(name)
  for _, timer in ipairs(self.timers[name] or {}) do timer:cancel() end
  self.timers[name] = nil
end

---Call it after each change to a queue. One whose policy is gone is left for `review` to release.
---@param queue m2m.RecordQueue
function Policies:attend(queue)
  local name = queue.policy
  if queue.due < queue.count then
    if self.named[name] and not self.timers[name] then self:hold(name) end
  elseif self.timers[name] then
    self:cancel(name)
  end
end

---Records from before go by the wall clock, so that a device which keeps restarting sends neither
---more often than its policy says, nor never.
---@private
---@param queue m2m.RecordQueue
function Policies:take_over(queue)
  local policy, since = self.named[queue.policy], queue.since or clock.wall()
  local line = policy and policy.cron
  local next_beat = line and require("m2m.loop.cron").check("a policy", "cron", line):next(since)
  if not self.outbox.settings.delays[queue.policy] or next_beat and next_beat <= clock.wall() then
    self.outbox:release(queue)
  else
    self:cancel(queue.policy)
    self:hold(queue.policy, math.max(0, clock.wall() - since))
  end
end

---Their age shows only once the clock is set, so until then it keeps looking.
---@private
---@param inherited table<m2m.RecordQueue, integer> how far each was released at the start
---@param is_first boolean
function Policies:review(inherited, is_first)
  local is_set = clock.wall() >= Clocks.EARLIEST
  for queue, released in pairs(inherited) do
    if queue.released ~= released or queue.due == queue.count then
      inherited[queue] = nil
    elseif is_first or is_set then
      self:take_over(queue)
    end
  end
  self.review_timer = not is_set and next(inherited)
    and loop.at(clock.now() + CLOCK_CHECK, function() self:review(inherited, false) end) or nil
end

---@param outbox m2m.Outbox
---@param named table<string, m2m.Policy>
---@return m2m.Policies
function Policies.start(outbox, named)
  local self = setmetatable({
    outbox = outbox, named = named, started = clock.now(), timers = {}, boot_timers = {},
  }, Policies)
  local inherited = {}
  for name, queue in pairs(outbox.queues) do
    if not (queue.since or outbox.settings.delays[name]) then outbox:release(queue) end
    inherited[queue] = queue.due < queue.count and queue.released or nil
  end
  -- Not at once, so that a script which fails as it loads releases nothing.
  self.review_timer = next(inherited) and loop.at(0, function() self:review(inherited, true) end)
  for name, policy in pairs(named) do
    if policy.onboot then
      table.insert(self.boot_timers, loop.at(self.started + policy.onboot, function() self:release(name) end))
    end
  end
  return self
end

function Policies:close()
  for _, timer in ipairs(self.boot_timers) do timer:cancel() end
  for name in pairs(self.timers) do self:cancel(name) end
  if self.review_timer then self.review_timer:cancel() end
end

return Policies
