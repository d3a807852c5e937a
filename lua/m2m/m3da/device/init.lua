-- All that takes records out of an outbox: its policies, its keys, and the carrier to its server.
-- At a reload the outbox stays, and this is made anew.

local Backoff = require "m2m.loop.backoff"
local Delivery = require "m2m.m3da.device.delivery"
local Policies = require "m2m.uplink.policies"
local address = require "m2m.net.address"
local clock = require "m2m.loop.clock"
local envelope = require "m2m.m3da.wire.envelope"
local log = require "m2m.base.log"
local loop = require "m2m.loop"
local random = require "m2m.loop.random"

---An uplink's options, checked.
---@class m2m.UplinkPlan
---@field options m2m.UplinkOptions
---@field server m2m.Address
---@field pager? m2m.Address
---@field maps table<integer, m2m.ShortcutMap>
---@field is_signed boolean
---@field policies table<string, m2m.Policy>
---@field room? integer for a payload, on a transport with packets

---@class m2m.Sender
---@field settings m2m.DeviceEndOptions
---@field carrier? m2m.Carrier|m2m.SmsCarrier
---@field private outbox m2m.Outbox
---@field private plan m2m.UplinkPlan
---@field private pager? m2m.SmsCarrier takes SMS beside another carrier
---@field private policies? m2m.Policies
---@field private clock_timer? m2m.Timer while the time is not known
---@field private reached_at? number
---@field closed? boolean
local Sender = {}
Sender.__index = Sender

local FIRST_BACKOFF, DEFAULT_MAX_BACKOFF = 0.25, 60
local DEFAULT_CLOCK_WAIT, CLOCK_CHECK, LATE_CLOCK_CHECK = 60, 1, 30

---@private
---@return m2m.Backoff
function Sender:new_backoff()
  return Backoff.new(FIRST_BACKOFF, self.plan.options.max_backoff or DEFAULT_MAX_BACKOFF)
end

---@private
---@param take fun(opened: m2m.Envelope, caller: m2m.Caller): boolean
---@return m2m.DeviceEndOptions
function Sender:make_settings(take)
  local plan, options = self.plan, self.plan.options
  local caller = { protocol = "m3da", peer = address.format(plan.server), authenticated = plan.is_signed }
  local settings = {
    id = options.id, timeout = options.timeout or 60, limits = envelope.limits(options), maps = plan.maps,
    poll = options.poll, is_signed = plan.is_signed,
    on_payload = function(opened, by_sms) return not self.closed and take(opened, by_sms or caller) end,
    delivery = Delivery.new(self.outbox, {
      epoch = random.bytes(8), backoff = self:new_backoff(), compact = options.compact,
      map = select(2, next(plan.maps)), room = plan.room,
    }),
  }
  settings.keys =
    plan.is_signed and require("m2m.m3da.security.device_keys").new(options, settings, self.outbox) or nil
  return settings
end

---@private
---@return any started
---@return string? message
---@return string? code
function Sender:start_carriers()
  local server = self.plan.server
  local modem = server.line and server or self.plan.pager
  if modem then
    local message, code
    self.pager, message, code =
      require("m2m.m3da.sms.device").open(modem, self.settings, self.plan.options.senders)
    if not self.pager then return nil, message, code end
  end
  if server.line then
    self.carrier, self.pager, self.reached_at = self.pager, nil, clock.now()
    self.carrier:start_sending()
    return true
  end
  self.carrier = require("m2m.m3da.device.connection").open(server, self.settings, self:new_backoff())
  if self.pager then function self.pager.on_wake() self.carrier:wake() end end
  return true
end

---A network that reaches the server soon brings the time too, so records that would leave with a
---wrong one wait a little for it.
---@private
function Sender:mind_clock()
  local outbox, now = self.outbox, clock.now()
  local is_unknown, was_paused = outbox.clocks:learn(), outbox.is_paused
  local wait = self.plan.options.clock_wait or DEFAULT_CLOCK_WAIT
  self.reached_at = self.reached_at or self.settings.delivery.has_reached and now or nil
  outbox.is_paused = is_unknown and now < (self.reached_at or now) + wait
  local next_check = now + (outbox.is_paused and CLOCK_CHECK or LATE_CLOCK_CHECK)
  self.clock_timer = is_unknown and loop.at(next_check, function() self:mind_clock() end) or nil
  if not was_paused or outbox.is_paused then return end
  if is_unknown then log.warn "m3da: the clock is not set; records leave with the time that it gives" end
  self.carrier:on_record()
end

---@private
---@param queue m2m.RecordQueue
function Sender:on_change(queue)
  self.policies:attend(queue)
  if not self.clock_timer and self.outbox.clocks:learn() then self:mind_clock() end
  if queue.due > 0 then self.carrier:on_record() end
end

---@param outbox m2m.Outbox
---@param plan m2m.UplinkPlan
---@param take fun(opened: m2m.Envelope, caller: m2m.Caller): boolean the server's payloads
---@return m2m.Sender?
---@return string? message
---@return string? code
function Sender.open(outbox, plan, take)
  local self = setmetatable({ outbox = outbox, plan = plan }, Sender)
  self.settings = self:make_settings(take)
  outbox.is_paused = outbox.clocks:learn()
  local started, message, code = self:start_carriers()
  if not started then return nil, message, code end
  self.policies = Policies.start(outbox, plan.policies)
  function outbox.on_change(queue) self:on_change(queue) end
  self:mind_clock()
  if outbox:has_due() then self.carrier:on_record() end
  return self
end

---Sends all that is stored and asks for commands, now, whatever the policies and the back-off.
function Sender:hurry()
  for _, queue in pairs(self.outbox.queues) do self.outbox:release(queue) end
  self.settings.delivery.not_before = 0
  self.carrier:wake()
end

function Sender:close()
  if self.closed then return end
  self.closed, self.outbox.on_change = true, nil
  self.carrier:close()
  self.policies:close()
  if self.pager then self.pager:close() end
  if self.clock_timer then self.clock_timer:cancel() end
end

return Sender
