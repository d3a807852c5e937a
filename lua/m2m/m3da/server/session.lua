-- A server's side of one M3DA session: which envelopes get an answer, and what it holds.
-- It has no I/O. The server sends data only inside a reply, so requests never cross.

local body = require "m2m.m3da.wire.body"
local dispatch = require "m2m.m3da.server.dispatch"
local envelope = require "m2m.m3da.wire.envelope"
local keepalive = require "m2m.m3da.server.keepalive"
local log = require "m2m.base.log"
local remarks = require "m2m.m3da.server.remarks"

---@class m2m.ServerSessionOptions
---@field store m2m.MemoryStore
---@field intake m2m.Intake
---@field limits m2m.M3daLimits
---@field max_packet? integer
---@field on_response fun(device: string, response: m2m.Response)

---@class m2m.ServerSession
---@field device? string known from its first envelope on
---@field keepalive? integer the device's
---@field private has_keepalive? boolean that is settled, until it states another
---@field private options m2m.ServerSessionOptions
---@field private peer string
---@field private transport "stream"|"datagram"|"sms"
---@field private awaited? m2m.StoredCommand[] what our last reply held, while we wait for the reply to that
---@field private uses_batch? boolean
---@field private epoch? string with the next, the latest batch that was accepted here
---@field private count? integer
---@field private doubted? string the latest batch, if it was put off as a stray datagram
---@field private is_rewound? boolean the device has shown that it uses old counts again
---@field private device_size? integer the `max_size` that it has stated
---@field private has_stated? boolean our own
---@field private holding_back? boolean after a failed reply, commands wait for the next request
---@field private has_replied? boolean
---@field private is_first_reply? boolean the latest was, on datagrams to our own device
---@field private is_closed? boolean so no reply will leave
local Session = {}
Session.__index = Session

local REMARK_BYTES = 800 -- a device with a `max_size` leaves only so much room for a header

---@param options m2m.ServerSessionOptions
---@param peer string
---@param transport "stream"|"datagram"|"sms"
---@return m2m.ServerSession
function Session.new(options, peer, transport)
  return setmetatable({ options = options, peer = peer, transport = transport }, Session)
end

---@param opened m2m.Envelope
---@return string? batch to repeat in the reply
function Session.batch_of(opened)
  local batch = opened.header.batch
  return type(batch) == "string" and #batch <= 64 and batch or nil
end

---@param opened m2m.Envelope
---@return integer? value of the header `m2m` in the reply
function Session.m2m_for(opened)
  return opened.header.m2m ~= nil and 1 or nil
end

---Mihini gives no status for our commands, so any envelope of its that follows shows that they came.
---Our own device does give one, and that counts whatever else is wrong with the envelope.
---@private
---@param status any
---@return boolean is_reply that we were waiting for
function Session:take_reply(status)
  local commands = self.awaited
  local is_reply = commands ~= nil and status ~= nil
  self.awaited, self.holding_back = nil, is_reply and status ~= 200 and status ~= 400
  if not commands then return false end
  -- A device may be answering an earlier session's reply to the same datagram, which had other commands.
  if self.is_first_reply and status == 200 then return is_reply end
  if status == 200 or status == nil and not self.uses_batch then
    self.options.store:mark_delivered(commands)
    if commands[1] then self.options.store:adapt_reply_size(self.device) end
  elseif status ~= nil then
    dispatch.take_refusal(self.options, self.device, commands, status)
  end
  return is_reply
end

---Hands over the envelope's Responses and Messages. May wait for the script's handlers.
---@param opened m2m.Envelope as `body.read` leaves it
---@param device string
---@param authenticated boolean
---@return integer status
---@return string[] responses to the Messages that had tickets
---@return m2m.IntakeRequest request with what the reply should say
function Session:take_payload(opened, device, authenticated)
  local responses, room = {}, self.device_size or math.huge
  for _, response in ipairs(opened.responses) do dispatch.take_response(self.options, device, response) end
  for _, message in ipairs(opened.messages) do
    message.device, message.nested = device, nil
    if message.ticket ~= 0 then
      local response = envelope.encode_response { ticket = message.ticket, status = 0 }
      room = room - #response
      -- A reply that the device cannot read would not even accept its batch.
      if room >= 0 then responses[#responses + 1] = response end
    end
  end
  local batch = envelope.read_batch(opened.header.batch) and opened.header.batch
  ---@type m2m.IntakeRequest
  local request = {
    device = device, opened = opened, batch = batch, may_be_late = self.transport == "sms",
    caller = { protocol = "m3da", peer = self.peer, authenticated = authenticated },
    may_be_stray = self.transport == "datagram" and not self.is_rewound and batch ~= self.doubted,
  }
  local status = self.options.intake:deliver(request)
  self.doubted = request.is_forgotten and batch or nil
  if request.is_forgotten and status == 200 then self.is_rewound, self.epoch = true, nil end
  return status, status == 200 and responses or {}, request
end

---@param device string
---@param used integer bytes of the room that are taken
---@param signed boolean
---@return m2m.StoredCommand[] commands that fit the rest of it
function Session:due_commands(device, used, signed)
  local has_packets = self.transport ~= "stream"
  local room = has_packets and envelope.room(self.options.max_packet, device, signed)
    or self.device_size or math.maxinteger
  return dispatch.due(self.options, device, room, used, has_packets)
end

---A late copy of an old datagram looks like a new session. The device drops the reply to it, and
---its next datagram may by chance be in turn, so that reply must hold no commands.
---@private
---@param batch? string
---@return boolean
function Session:is_late_copy(batch)
  if not (self.transport == "datagram" and self.uses_batch) then return false end
  local epoch, count = envelope.read_batch(batch)
  if not epoch or epoch == self.epoch and count <= self.count then return true end
  self.epoch, self.count = epoch, count
  return false
end

---@private
---@param batch? string
---@return boolean
function Session:has_twin(batch)
  local epoch, count = envelope.read_batch(batch)
  if not (epoch and self.options.store:note_request(self.device, epoch, count)) then return false end
  log.limited("m3da: two devices seem to have the id %s, one of them at %s", self.device, self.peer)
  return true
end

---@private
---@param header table
function Session:read_keepalive(header)
  local store = self.options.store
  local stored = store:keepalive(self.device)
  self.keepalive = keepalive.read(header, stored, self.transport == "datagram")
  self.has_keepalive = header.m2m ~= nil or not self.keepalive
  if self.keepalive ~= stored then store:set_keepalive(self.device, self.keepalive) end
end

---@private
---@param opened m2m.Envelope that gets status 400
---@param is_read boolean
---@return string? refused
---@return string? reason
function Session:find_refused(opened, is_read)
  local store = self.options.store
  if envelope.is_signed(opened) then return nil end
  local screen = store.screen and store:screen(self.device)
  return require("m2m.m3da.server.refused").find(opened, self.options.limits, is_read, screen)
end

---@private
---@param header table of the reply
---@param said m2m.Remarks
---@param used integer bytes of its payload
---@param signed boolean
---@return integer used with the remarks, if they share a packet with the payload
function Session:add_remarks(header, said, used, signed)
  if not (said.m2m or said.twin or said.marks or said.refused) then return used end
  if self.transport == "stream" then
    remarks.add(header, said, self.device_size and REMARK_BYTES or math.maxinteger)
    return used
  end
  local room = envelope.room(self.options.max_packet, self.device, signed)
  return room - remarks.add(header, said, room - used)
end

---May wait for the script's handlers.
---@param opened m2m.Envelope
---@param device string
---@param authenticated boolean
---@return m2m.Outgoing? reply nil if the envelope ends the session
---@return string? problem why it is refused
function Session:answer(opened, device, authenticated)
  if device ~= self.device then
    self.device, self.awaited, self.device_size = device, nil, nil
    self.uses_batch, self.keepalive, self.has_keepalive = nil, nil, nil
  end
  local is_reply, batch = self:take_reply(opened.header.status), Session.batch_of(opened)
  if batch then self.options.store:note_batch(device) end -- each time, since a failed commit undoes it
  self.uses_batch = self.uses_batch or batch ~= nil
  if opened.header.m2m ~= nil or not self.has_keepalive then self:read_keepalive(opened.header) end
  self.device_size = envelope.stated_size(opened) or self.device_size
  -- Mihini's reply has a null payload, and it waits for an answer even to that.
  if is_reply and opened.payload == "" and not batch then return nil end
  local has_twin = self:has_twin(batch)
  local status, problem = body.read(opened, self.options.limits, self.uses_batch)
  local payload, said = {}, {}
  if not status then status, payload, said = self:take_payload(opened, device, authenticated) end
  if has_twin then said.twin = true end
  said.m2m = Session.m2m_for(opened)
  if status == 400 and batch then said.refused, said.reason = self:find_refused(opened, not problem) end
  local header = { status = status, batch = batch }
  local used = self:add_remarks(header, said, #table.concat(payload), authenticated)
  if not problem then
    self.is_first_reply = self.transport == "datagram" and self.uses_batch and not self.has_replied
    self.has_replied = true
    -- A batch that failed comes again under the same count.
    local is_late = status == 409 or self.doubted and status ~= 200
      or status == 200 and self:is_late_copy(batch)
    local is_header_full = self.device_size and said.refused
    local must_wait = self.holding_back or self.is_closed or is_late or is_header_full
    local commands = must_wait and {} or self:due_commands(device, used, authenticated)
    dispatch.add(self.options.store, device, commands, header, payload)
    self.awaited = payload[1] and commands or nil
  end
  if batch and self.transport == "stream" and not self.has_stated then
    header.max_size, self.has_stated = envelope.size_to_state(self.options.limits), true
  end
  return {
    header = header, payload = table.concat(payload), asks = payload[1] ~= nil, answers = true,
  }, problem or said.problem
end

---Hears that the connection has ended. Commands that were on their way may have been too many for it.
function Session:close()
  self.is_closed = true
  if not (self.uses_batch and self.awaited) then return end
  local size = 0
  for _, command in ipairs(self.awaited) do size = size + #command.bytes end
  self.options.store:adapt_reply_size(self.device, size)
end

---Forgets the latest reply, which will not leave after all.
function Session:retract()
  self.awaited, self.epoch, self.holding_back = nil, nil, true
end

---@return boolean whether the device must say more, and soon. Only ours is sure to reply.
function Session:is_owed()
  return not self.device or self.uses_batch == true and self.awaited ~= nil
end

---@param is_overdue? boolean it has been quiet for most of the time that it may
---@return boolean whether there is cause to knock, and the device would understand that
function Session:should_knock(is_overdue)
  if not self.uses_batch or self.awaited then return false end
  return is_overdue or not self.holding_back and self.options.store:undelivered(self.device, 0)[1] ~= nil
end

return Session
