-- A device's SMS: it takes commands and wake-ups, and can carry the uplink. There are no replies,
-- so the modem's OK accepts a batch, and each record arrives at most once.

local Future = require "m2m.loop.future"
local Post = require "m2m.m3da.sms.envelopes"
local body = require "m2m.m3da.wire.body"
local clock = require "m2m.loop.clock"
local log = require "m2m.base.log"
local spawn = require "m2m.loop.spawn"

---@class m2m.SmsCarrier
---@field on_wake? fun()
---@field private settings m2m.DeviceEndOptions
---@field private post m2m.SmsPost
---@field private number? string the server's
---@field private guard? m2m.Guard
---@field private has_work m2m.Future
---@field private task? m2m.Task
local Carrier = {}
Carrier.__index = Carrier

local ACCEPTED = { status = 200 }

---@param where m2m.Address
---@param settings m2m.DeviceEndOptions
---@param senders? string[]
---@return m2m.SmsCarrier?
---@return string? message
---@return string? code
function Carrier.open(where, settings, senders)
  local self = setmetatable({ settings = settings, number = where.line.to, has_work = Future.new() }, Carrier)
  local message, code
  self.post, message, code = Post.open(where, settings, senders, function(...) self:receive(...) end)
  return self.post and self, message, code
end

---@private
---@return m2m.Guard? guard under the key as it is now, which provisioning may have changed
function Carrier:current_guard()
  local fresh = self.settings.keys and self.settings.keys:guard "SMS nonce"
  if not (fresh and self.guard and fresh.suite.key == self.guard.suite.key) then self.guard = fresh end
  return self.guard
end

---@private
---@param outer m2m.Envelope
---@param number string
function Carrier:receive(outer, number)
  local guard, verdict = self:current_guard(), { problem = "this device has no key yet" }
  if self.on_wake and self.post:is_trusted_knock(outer) then return self.on_wake() end
  if self.post:is_stray_challenge(outer, number, guard) then return end
  if guard then
    verdict = guard:open(outer)
  elseif not self.settings.keys then
    verdict = { opened = self.post:trusts(number) and outer or nil }
  end
  if not verdict.opened then return self.post:follow(number, verdict, guard) end
  local refusal, problem = body.read(verdict.opened, self.settings.limits, verdict.opened.header.m2m ~= nil)
  if refusal then return log.limited("m3da: dropped an SMS from %s: %s", number, problem) end
  self.settings.on_payload(verdict.opened, {
    protocol = "m3da", peer = "sms:" .. number, authenticated = guard ~= nil,
  })
  if self.on_wake then self.on_wake() end
end

---@private
function Carrier:send_batch()
  local delivery = self.settings.delivery
  local request = delivery:next_request(clock.now())
  if not (request and request.count) then return end
  local guard = self:current_guard()
  local header = {
    id = not guard and self.settings.id or nil, batch = request.id, smv = request.map and request.map.version,
  }
  local sent, problem = self.post:send(self.number, { header = header, payload = request.bytes }, guard)
  if sent then return delivery:settle(request, ACCEPTED, clock.now()) end
  delivery:postpone(problem, clock.now())
end

function Carrier:start_sending()
  local delivery = self.settings.delivery
  self.task = spawn(function()
    while true do
      self.has_work = Future.new()
      self.has_work:wait(delivery:has_records() and delivery.not_before - clock.now() or nil)
      Future.new():wait(0) -- for the records that are stored along with this one
      if clock.now() >= delivery.not_before then self:send_batch() end
    end
  end)
end

function Carrier:on_record()
  self.has_work:resolve()
end

Carrier.wake = Carrier.on_record

---@return boolean
function Carrier:is_connected()
  return self.post.modem.is_ready == true
end

function Carrier:close()
  if self.task then self.task:cancel() end
  self.post.modem:close()
end

return Carrier
