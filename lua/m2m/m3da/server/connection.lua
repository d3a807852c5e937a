-- One TCP connection or UDP peer of an M3DA server: it feeds a server's end, one envelope at a time.

local Alarm = require "m2m.loop.alarm"
local Deadlines = require "m2m.m3da.server.deadlines"
local Sequence = require "m2m.m3da.wire.sequence"
local ServerEnd = require "m2m.m3da.server.stack"
local clock = require "m2m.loop.clock"
local envelope = require "m2m.m3da.wire.envelope"
local log = require "m2m.base.log"
local null = require("m2m.bysant").null
local task = require "m2m.loop.task"

---@class m2m.M3daConnection: m2m.Receiver
---@field device? string as the server has it on record
---@field peers? m2m.ServerPeers of its UDP address
---@field deadlines m2m.ServerDeadlines
---@field private server m2m.M3daServer
---@field private stream? m2m.Stream|m2m.Conversation nil once closed
---@field private own m2m.ServerEnd
---@field private decoder? m2m.BysantDecoder on a stream
---@field private datagram? string the one to handle next
---@field private alarm m2m.Alarm
---@field private is_probed? boolean TCP has been told to look for it sooner
---@field private knocks integer since the last envelope
---@field private knock_again? number when, since a datagram may have been lost
---@field private pending integer bytes that have come since the last whole envelope
---@field private busy? boolean
---@field private is_held? boolean a reply waits for the store's disk
---@field private ended? boolean the peer has stopped sending
local Connection = {}
Connection.__index = Connection

local MAX_BACKLOG = 1 << 20
-- Anyone may begin an envelope, so those that are larger than a batch of ours share one allowance.
local ORDINARY_SIZE, LARGEST_AT_ONCE = 128 << 10, 16
local CHECK_AT = 2 / 3 -- of the time that a device may stay quiet

---@param server m2m.M3daServer
---@param stream m2m.Stream|m2m.Conversation
---@return m2m.M3daConnection
function Connection.new(server, stream)
  local settings = server.settings
  local self = setmetatable({ server = server, stream = stream, knocks = 0, pending = 0 }, Connection)
  self.decoder = not stream.is_datagram and envelope.decoder(settings.limits) or nil
  self.own = ServerEnd.new(settings, stream:peer(), stream.is_datagram == true, function(device)
    self.knocks = 0
    server:register(self, device)
  end)
  self.deadlines = Deadlines.new(settings.timeout, clock.now())
  self.alarm = Alarm.new(function() self:attend() end)
  stream.max_backlog = MAX_BACKLOG
  stream:start(self)
  self:attend()
  return self
end

---@private
---@param now number
---@param is_overdue? boolean
function Connection:knock(now, is_overdue)
  if self.knock_again and now < self.knock_again and self.knocks > 0 then return end
  self.knock_again = nil
  if self.knocks >= (self.decoder and 1 or Sequence.ATTEMPTS) then return end
  if not self.own.session:should_knock(is_overdue) then return end
  self.stream:write(envelope.KNOCK)
  self.knocks, self.knock_again = self.knocks + 1, not self.decoder and now + Sequence.TIMEOUT or nil
end

---@private
---@param problem string
function Connection:drop(problem)
  log.limited("m3da: dropped %s: %s", self.device or self.stream:peer(), problem)
  self:close()
end

---A device that knows of no keep-alive is knocked on before it is given up.
---@private
---@return number? deadline for any sign of life
---@return number? check_at when to knock
function Connection:quiet_until()
  local store, keepalive, heard = self.server.store, self.own.session.keepalive, self.deadlines.heard
  if not self.device then return nil end
  if store.probe_after and not (keepalive or self.is_probed) then
    local handle = self.decoder and self.stream.handle
    self.is_probed = true
    if handle and handle.keepalive then handle:keepalive(true, store.probe_after) end
  end
  local allowed = store:allowed_silence(keepalive)
  if not allowed then return nil end
  return heard + allowed, not keepalive and heard + allowed * CHECK_AT or nil
end

---Does what is due between envelopes: resends, knocks and deadlines.
function Connection:attend()
  if self.busy or self.is_held or not self.stream then return end
  local now, sequence = clock.now(), self.own.sequence
  local expecting = self.own.session:is_owed() or self.decoder and not self.decoder:finish()
  local deadline = self.deadlines:for_envelope(expecting, now)
  local quiet_until, check_at = self:quiet_until()
  local resend, problem
  if sequence then resend, problem = sequence:poll(now) end
  if problem or deadline and now >= deadline then return self:drop(problem or "it did not go on in time") end
  if quiet_until and now >= quiet_until then return self:drop "it has been quiet for too long" end
  if resend then self.stream:write(resend) end
  local is_overdue = check_at and now >= check_at
  self:knock(now, is_overdue)
  local time = clock.earliest(deadline, self.knock_again)
  if quiet_until then time = clock.earliest(time, not is_overdue and check_at or quiet_until) end
  self.alarm:set(clock.earliest(time, sequence and sequence:deadline()))
end

---@private
---@return m2m.Envelope? outer
---@return string? problem
---@return boolean? is_lost the stream cannot be read further
function Connection:next_envelope()
  if self.decoder then
    local object, problem = self.decoder:next()
    if not object then return nil, problem, problem ~= nil end
    local outer, misshapen = envelope.unwrap(object)
    if outer and object.fields[3] == null then outer.has_null_footer = true end
    return outer, misshapen
  end
  if not self.datagram then return nil end
  local outer, problem, code = envelope.parse(self.datagram, self.server.settings.limits, true)
  if outer or code == "limit" then return outer, not outer and problem or nil end
  log.limited("m3da: dropped a datagram from %s: %s", self.stream:peer(), problem)
end

---@private
---@param bytes? string
---@param hang_up? boolean
function Connection:send(bytes, hang_up)
  if bytes and self.stream then
    self.stream:write(bytes)
    self.deadlines:note_sent(#bytes, clock.now())
  end
  if hang_up then self:close(true) end
end

---@private
---@param reply m2m.Outgoing
---@param kept boolean
---@param hang_up? boolean
function Connection:release(reply, kept, hang_up)
  local bytes = self.own:release(reply, kept, clock.now())
  self:send(bytes, hang_up or not bytes)
end

---A reply waits for the store's disk with no task, since a thousand may wait at once.
---@private
---@param reply m2m.Outgoing
---@param hang_up? boolean
function Connection:send_once_stored(reply, hang_up)
  self.is_held = self.server.store:when_settled(function(kept)
    self.is_held = false
    self:release(reply, kept, hang_up)
    if self.stream then self:resume() end
  end)
  if not self.is_held then self:release(reply, true, hang_up) end
end

---@private
---@return boolean more
function Connection:serve_one()
  -- One read can hold thousands of requests, and each reply can be large.
  if self.decoder and self.stream:is_choked() and not self.decoder:finish() then
    function self.stream.on_room() return self.stream and self:resume() end
    return false
  end
  local outer, problem, hang_up = self:next_envelope()
  local datagram, answer = self.datagram, problem and self.own:refusal(problem)
  self.datagram = nil
  if outer or problem then self:set_pending(0) end
  if outer then
    answer, hang_up = self.own:handle(outer, datagram)
    self.deadlines:note_envelope(self.device ~= nil)
  elseif problem and not self.device then
    self.deadlines:note_envelope(false)
  end
  if type(answer) == "table" then
    self:send_once_stored(answer, hang_up)
  else
    self:send(answer, hang_up or self.ended and not (outer or problem))
  end
  return self.stream ~= nil and not self.is_held and (outer or problem) ~= nil
end

---Runs as a task.
---@private
function Connection:serve()
  local more, _, failure
  repeat more, _, failure = task.try("m3da", self.serve_one, self) until not more
  self.busy = false
  if failure then self:close() end
  if self.is_held or not self.stream then return end
  self.stream:set_paused(false)
  self:attend()
end

---@private
function Connection:resume()
  if not (self.busy or self.is_held) then
    self.busy = true
    task.start("m3da", self.serve, self)
    if not self.busy then return end
  end
  -- A handler or a reply is waiting. Leave further bytes with the system, where they slow their sender.
  if self.stream then self.stream:set_paused(true) end
end

---@private
---@param size integer
function Connection:set_pending(size)
  local server = self.server
  server.pending, self.pending = server.pending + size - self.pending, size
end

---@param bytes string
function Connection:on_data(bytes)
  self.deadlines:note_received(self.decoder and #bytes or 0, clock.now())
  if not self.decoder then
    self.datagram = bytes
    return self:resume()
  end
  self:set_pending(self.pending + #bytes)
  local room = LARGEST_AT_ONCE * self.server.settings.limits.max_size
  if self.pending > ORDINARY_SIZE and self.server.pending > room then
    return self:drop "too many large envelopes are on their way"
  end
  self.decoder:feed(bytes)
  self:resume()
end

---@param problem? string
function Connection:on_end(problem)
  self.ended = true
  if problem then self:close() else self:resume() end
end

---@return boolean whether it is only the memory of a UDP peer, which may have gone without a word
function Connection:is_datagram()
  return self.decoder == nil
end

---@param drain? boolean as for a stream
function Connection:close(drain)
  if not self.stream then return end
  self.stream:close(drain)
  self.stream, self.own.is_over = nil, true
  self.own.session:close()
  self.alarm:set(nil)
  self:set_pending(0)
  self.server:forget(self)
end

return Connection
