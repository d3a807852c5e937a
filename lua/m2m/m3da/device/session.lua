-- A device's side of one M3DA connection: whose turn it is, and which envelope answers which.
-- It has no I/O. Give it each envelope that came, then send whatever `poll` returns.

local Queue = require "m2m.base.queue"
local clock = require "m2m.loop.clock"
local envelope = require "m2m.m3da.wire.envelope"
local log = require "m2m.base.log"

---@class m2m.DeviceSessionOptions
---@field timeout number
---@field limits m2m.M3daLimits
---@field delivery m2m.Delivery
---@field poll? number the longest that it stays silent
---@field keepalive? number the same, which it also promises to the server
---@field is_signed? boolean
---@field on_payload fun(opened: m2m.Envelope, by_sms: m2m.Caller?): boolean must not wait; false if it
---could not be taken

---@class m2m.DeviceSession
---@field answered boolean the server's latest status was 200, and nothing has been asked since
---@field private options m2m.DeviceSessionOptions
---@field awaited? m2m.M3daRequest
---@field has_timed_out? boolean
---@field private is_greeted? boolean a request with the header `m2m` has got 200
---@field private arrived integer bytes since the latest request
---@field private sent_at number
---@field private round_trip number
---@field private echoes boolean this server repeats `batch`, so its replies cannot be mistaken
---@field private known_map? m2m.ShortcutMap one that this server has accepted
---@field private owed m2m.Queue of the statuses of the replies that we owe
---@field private strays integer answers that may yet come to our reply-only envelopes
---@field private strays_until number
---@field private wants_poll boolean
---@field private next_poll number
---@field private own_size? integer our `max_size`, until the server has heard it
---@field private server_size? integer its `max_size`
local Session = {}
Session.__index = Session

local POLL_SPACING, MIN_STRAY_WAIT = 1, 1
local GREETING_SIZE = 9
-- Each byte of a long envelope buys it time, but too little for a peer that only trickles.
local LEAST_RATE, SHORT = 50, 512

---It starts with a request, even an empty one, so that the server knows who is there.
---@param options m2m.DeviceSessionOptions
---@param own_size? integer to state
---@return m2m.DeviceSession
function Session.new(options, own_size)
  return setmetatable({
    options = options, owed = Queue.new(), strays = 0, strays_until = 0, round_trip = 0, sent_at = 0,
    echoes = false, answered = false, wants_poll = true, next_poll = 0, own_size = own_size, arrived = 0,
  }, Session)
end

---@private
---@param now number
function Session:expect_strays(now)
  self.strays_until = now + math.max(2 * self.round_trip, MIN_STRAY_WAIT)
end

---@private
---@param header table
---@param now number
function Session:take_status(header, now)
  local request, status, has_batch = self.awaited, header.status, header.batch ~= nil
  if not request or self.echoes and not has_batch then
    self.strays = math.max(self.strays - 1, 0)
    return
  end
  self.awaited, self.echoes, self.round_trip = nil, has_batch, now - self.sent_at
  self.answered = status == 200
  if self.answered then self.own_size = nil end
  self.wants_poll = self.wants_poll or not self.answered
  self.known_map = self.answered and (request.map or self.known_map) or nil
  if self.echoes then self.strays = 0 else self:expect_strays(now) end
  if request.header.m2m and (self.answered or header.m2m) then
    self.is_greeted = self.answered
    self.options.delivery:note_server(header)
  end
  self.options.delivery:settle(request, header, now, self.round_trip)
end

---@param opened m2m.Envelope
---@return boolean whether it answers another request than the awaited one
function Session:is_stale(opened)
  local batch = opened.header.batch
  return batch ~= nil and batch ~= (self.awaited and self.awaited.id)
end

---Polls as soon as it may.
function Session:hurry()
  self.wants_poll = true
end

---@param opened m2m.Envelope
---@param now number
function Session:receive(opened, now)
  local header = opened.header
  if self:is_stale(opened) then return end
  self.server_size = envelope.stated_size(opened) or self.server_size
  self.options.delivery.server_size = self.server_size
  if header.status ~= nil then self:take_status(header, now) end
  if envelope.is_empty(opened.payload) then return end
  local refusal, problem = require("m2m.m3da.wire.body").read(opened, self.options.limits, self.echoes)
  if refusal then log.limited("m3da: refused an envelope from the server: %s", problem) end
  self.owed:push(refusal or self.options.on_payload(opened) and 200 or 500)
end

---@param count integer bytes that have come on a stream, whether or not they end an envelope
function Session:note_bytes(count)
  self.arrived = self.arrived + count
end

---The system hides how far a request has come. So a long one gets more time only after it has lacked some.
---@private
---@return number time by which the awaited request must have its reply
function Session:reply_time()
  local options, request = self.options, self.awaited
  local timeout = math.min(options.timeout, (options.keepalive or math.huge) / (request.count and 1 or 2))
  local earned = timeout * (2 ^ options.delivery.timeouts - 1)
  local for_request = math.min((#request.bytes - SHORT) / LEAST_RATE, earned)
  local for_reply = (self.arrived - SHORT) / LEAST_RATE
  return self.sent_at + timeout + math.max(for_request, 0) + math.max(for_reply, 0)
end

---@private
---@return number? time at which a request can leave; nil if there is none to send
function Session:request_time()
  local delivery = self.options.delivery
  if self.awaited or self.strays > 0 then return nil end
  if delivery:has_records() then return delivery.not_before end
  local quiet = clock.earliest(self.options.poll, self.options.keepalive)
  local time = self.wants_poll and self.next_poll or quiet and self.sent_at + quiet
  return time and math.max(delivery.not_before, time)
end

---@private
---@param status? integer
---@param request? m2m.M3daRequest
---@param now number
---@return m2m.Outgoing
function Session:compose(status, request, now)
  if request then
    self.awaited, self.sent_at, self.wants_poll, self.answered = request, now, false, false
    if not request.count then self.next_poll = now + POLL_SPACING end
    if not self.is_greeted and request.spare >= GREETING_SIZE then
      request.header.m2m = math.ceil(math.min(self.options.keepalive or 0, 0x7fffffff))
    end
    self.arrived = 0
  elseif not self.echoes then
    -- Some servers answer even this, and that answer must not be taken for a later request's.
    self.strays = self.strays + 1
    self:expect_strays(now)
  end
  local map, more = request and request.map, request and request.header or {}
  return {
    -- Deployed peers put a status in every protected envelope.
    header = {
      status = status or self.options.is_signed and 200 or nil, batch = request and request.id,
      smv = map and map.version, max_size = self.own_size, m2m = more.m2m, at = more.at, ask = more.ask,
    },
    payload = request and request.bytes or "", asks = request ~= nil, answers = status ~= nil,
    -- A server that lacks the map must still be able to read the header, to say so.
    header_map = map == self.known_map and map or nil,
  }
end

---@param now number
---@return m2m.Outgoing? outgoing to send; call again until there is none
---@return string? hang_up why the connection must be closed
function Session:poll(now)
  if self.awaited and now >= self:reply_time() then
    self.has_timed_out = true
    return nil, "the server did not reply in time"
  elseif not self.awaited and self.strays > 0 and now >= self.strays_until then
    return nil, "the session is over"
  end
  local status = self.owed:pop()
  local delivery, time = self.options.delivery, self:request_time()
  -- Records can ride on the last reply that we owe. A poll cannot: it would look reply-only.
  local may_ask = time and time <= now and self.owed:size() == 0
    and (not status or delivery:next_has_records())
  local request = may_ask and delivery:next_request(now, self.server_size) or nil
  if status or request then return self:compose(status, request, now) end
end

---@return number? time at which to call `poll`, even if nothing has come
function Session:deadline()
  if self.awaited then return self:reply_time() end
  return self.strays > 0 and self.strays_until or self:request_time()
end

return Session
