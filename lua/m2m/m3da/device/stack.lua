-- A device's whole side of one connection, from bytes to its session: framing or `pid`, then
-- shortcuts, then provisioning and security. It has no I/O.

local Sequence = require "m2m.m3da.wire.sequence"
local Session = require "m2m.m3da.device.session"
local clock = require "m2m.loop.clock"
local envelope = require "m2m.m3da.wire.envelope"
local log = require "m2m.base.log"
local shortcuts = require "m2m.m3da.wire.shortcuts"

---@class m2m.DeviceEndOptions: m2m.DeviceSessionOptions
---@field id string
---@field maps table<integer, m2m.ShortcutMap>
---@field keys? m2m.DeviceKeys nil in the clear

---@class m2m.DeviceEnd
---@field session m2m.DeviceSession
---@field private options m2m.DeviceEndOptions
---@field private decoder? m2m.BysantDecoder on a stream
---@field private sequence? m2m.Sequence on datagrams
---@field private guard? m2m.Guard
---@field private provisioning? m2m.Provisioning while that is under way
---@field private provision_by number
---@field private ready (m2m.Outgoing|string)[] to send before anything else
---@field private hang_up? string
---@field private last_words? string to send before hanging up, so that the server knows why
local DeviceEnd = {}
DeviceEnd.__index = DeviceEnd

---@param options m2m.DeviceEndOptions
---@param is_datagram boolean
---@param now number
---@return m2m.DeviceEnd
function DeviceEnd.new(options, is_datagram, now)
  local keys = options.keys
  local provisioning = keys and keys:provisioning()
  local own_size = not is_datagram and envelope.size_to_state(options.limits) or nil
  return setmetatable({
    options = options, session = Session.new(options, own_size), provisioning = provisioning,
    provision_by = now + options.timeout, ready = { provisioning and provisioning:begin() },
    decoder = not is_datagram and envelope.decoder(options.limits) or nil,
    sequence = is_datagram and Sequence.new() or nil, guard = keys and keys:guard "nonce",
  }, DeviceEnd)
end

---@private
---@param outer m2m.Envelope
---@return m2m.Verdict
function DeviceEnd:judge(outer)
  if self.provisioning then
    local verdict = self.provisioning:as_device(outer)
    if self.provisioning.done then self.provisioning, self.guard = nil, self.options.keys:guard "nonce" end
    return verdict
  end
  local status = outer.header.status
  if not self.guard then return { opened = outer } end
  -- Anyone could have sent this, so it settles nothing. It only ends the wait.
  if outer.footer.mac == nil and not outer.header.challenge and status and status ~= 200 then
    local problem = ("it gave status %s, unsigned"):format(tonumber(status))
    if status == 400 then
      problem = problem .. ": it has no password for us or another cipher, or this is too large"
      self.options.delivery.polls_first = true
    end
    return { problem = problem, status = status }
  end
  return self.guard:open(outer)
end

---@private
---@param outer m2m.Envelope
---@param now number
---@param datagram? string
function DeviceEnd:take(outer, now, datagram)
  if envelope.is_knock(outer) then return self.session:hurry() end
  shortcuts.expand_envelope(outer, self.options.maps)
  if datagram then
    local pid, is_new, answer = outer.header.pid, false, nil
    if Sequence.is_pid(pid) then is_new, answer = self.sequence:screen(datagram, pid) end
    self.ready[#self.ready + 1] = answer
    if not is_new or not self.guard and self.session:is_stale(outer) then return end
    self.sequence:take(datagram, pid)
  end
  local verdict = self:judge(outer)
  self.ready[#self.ready + 1], self.hang_up = verdict.answer, verdict.problem
  if self.options.keys then self.options.keys:note(verdict) end
  if verdict.opened then self.session:receive(verdict.opened, now) end
end

---@param bytes string a piece of a stream, or one datagram
---@param now number
function DeviceEnd:receive(bytes, now)
  if self.sequence then
    local outer, problem = envelope.parse(bytes, self.options.limits, true)
    if not outer then return log.limited("m3da: dropped a datagram from the server: %s", problem) end
    return self:take(outer, now, bytes)
  end
  self.decoder:feed(bytes)
  self.session:note_bytes(#bytes)
  while not self.hang_up do
    local object, problem, code = self.decoder:next()
    local outer
    if object then outer, problem = envelope.unwrap(object) end
    if code == "limit" and not self.options.keys then
      self.last_words = envelope.wrap({ id = self.options.id, status = 400 }, "")
    end
    if problem then self.hang_up = "it sent bad bytes: " .. problem end
    if not outer then return end
    self:take(outer, now)
  end
end

---@return boolean whether its peer cannot close, and only falls silent
function DeviceEnd:is_datagram()
  return self.sequence ~= nil
end

---Nothing more is read or sent.
---@param reason string
function DeviceEnd:abandon(reason)
  self.hang_up = reason
end

---@private
---@param now number
---@return m2m.Outgoing|string|nil
---@return string? hang_up
function DeviceEnd:next_outgoing(now)
  if self.ready[1] then return table.remove(self.ready, 1) end
  if self.sequence then
    local bytes, hang_up = self.sequence:poll(now)
    if bytes or hang_up then return bytes, hang_up end
  end
  if self.provisioning then return nil, now >= self.provision_by and "provisioning timed out" or nil end
  local outgoing, hang_up = self.session:poll(now)
  if not outgoing then return nil, hang_up end
  if self.guard then return self.guard:seal(outgoing) end
  outgoing.header.id = self.options.id
  return outgoing
end

---@param now number
---@return string? bytes to send; call again until there are none
---@return string? hang_up why the connection must be closed
function DeviceEnd:poll(now)
  if self.hang_up then
    local bytes = self.last_words
    self.session.answered, self.last_words = false, nil
    return bytes, not bytes and self.hang_up or nil
  end
  local outgoing, hang_up = self:next_outgoing(now)
  if type(outgoing) ~= "table" then return outgoing, hang_up end
  return self.sequence and self.sequence:send(outgoing, now) or shortcuts.wrap(outgoing)
end

---@return number? time at which to call `poll`, even if nothing has come
function DeviceEnd:deadline()
  local own = self.provisioning and self.provision_by or self.session:deadline()
  return clock.earliest(own, self.sequence and self.sequence:deadline())
end

return DeviceEnd
