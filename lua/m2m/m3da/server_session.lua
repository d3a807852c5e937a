-- A server's side of one M3DA connection: which envelopes get an answer, and what it holds.
-- It has no I/O. The server sends data only inside a reply, so requests never cross.

local body = require "m2m.m3da.body"
local envelope = require "m2m.m3da.envelope"
local log = require "m2m.log"

---@class m2m.ServerSessionOptions
---@field store m2m.MemoryStore
---@field intake m2m.Intake
---@field limits m2m.M3daLimits
---@field on_response fun(device: string, response: m2m.Response)

---@class m2m.ServerSession
---@field device? string known from its first good envelope on
---@field private awaited? m2m.StoredCommand[] what our last reply held, while we wait for the reply to that
---@field private options m2m.ServerSessionOptions
---@field private caller m2m.Caller
---@field private uses_batch boolean
---@field private got_reply? boolean the latest envelope was the reply that we waited for
---@field private holding_back? boolean
---@field private knocked? boolean since the last envelope
local Session = {}
Session.__index = Session

local COMMAND_BYTES = 64 << 10
local KNOCK = envelope.wrap({}, "")

---@param options m2m.ServerSessionOptions
---@param peer string
---@return m2m.ServerSession
function Session.new(options, peer)
  local caller = { protocol = "m3da", peer = peer, authenticated = false }
  return setmetatable({ options = options, caller = caller, uses_batch = false }, Session)
end

---@param problem string
---@param status? integer
---@param batch? any
---@return string bytes
function Session:refusal(problem, status, batch)
  log.limited("m3da: refused an envelope from %s: %s", self.device or self.caller.peer, problem)
  return envelope.wrap({ status = status or 400, batch = batch }, "")
end

---@param opened m2m.Envelope
---@return string? batch to repeat in the reply
local function batch_of(opened)
  local batch = opened.header.batch
  return type(batch) == "string" and #batch <= 64 and batch or nil
end

---Any envelope that follows our commands shows that they came, whatever else is wrong with it:
---Mihini gives no status for them.
---@private
---@param status any
function Session:take_reply(status)
  local commands = self.awaited
  self.awaited, self.got_reply = nil, commands ~= nil and status ~= nil
  -- After a failed reply, the commands wait for the device's next request.
  self.holding_back = self.got_reply and status ~= 200
  if commands and not self.holding_back then return self.options.store:mark_delivered(commands) end
  for _, command in ipairs(status == 400 and commands or {}) do
    local response = { ticket = command.ticket, status = 400, data = "the device could not read it" }
    self.options.on_response(self.device, response)
  end
end

---Checks an envelope and learns who sent it. If it is good, `answer` comes next.
---@param opened m2m.Envelope
---@return string? refusal to send
function Session:admit(opened)
  self:take_reply(opened.header.status)
  self.uses_batch, self.knocked = self.uses_batch or batch_of(opened) ~= nil, false
  local id = opened.header.id or self.device
  local status, problem = body.read(opened, self.options.limits)
  if not envelope.DEVICE_ID.test(id) then
    status, problem = 400, "its 'id' must be " .. envelope.DEVICE_ID.wanted
  end
  if status then return self:refusal(problem, status, batch_of(opened)) end
  self.device = id
end

---May wait for the script's handlers.
---@private
---@param opened m2m.Envelope
---@return integer status
---@return string[] responses to the Messages that had tickets
function Session:take_messages(opened)
  local responses = {}
  if not opened.messages[1] then return 200, responses end
  for _, message in ipairs(opened.messages) do
    message.device, message.nested = self.device, nil
    if message.ticket ~= 0 then
      responses[#responses + 1] = envelope.encode_response { ticket = message.ticket, status = 0 }
    end
  end
  local status = self.options.intake:deliver(self.device, opened.header.batch, opened.messages, self.caller)
  return status, status == 200 and responses or {}
end

---May wait for the script's handlers.
---@param opened m2m.Envelope
---@return string? bytes nil if the envelope ends the session
function Session:answer(opened)
  for _, response in ipairs(opened.responses) do self.options.on_response(self.device, response) end
  -- Mihini's reply has a null payload, and it waits for an answer even to that.
  if self.got_reply and opened.payload == "" then return nil end
  local status, payload = self:take_messages(opened)
  local commands = self.holding_back and {} or self.options.store:undelivered(self.device, COMMAND_BYTES)
  for _, command in ipairs(commands) do payload[#payload + 1] = command.bytes end
  self.awaited = payload[1] and commands or nil
  return envelope.wrap({ status = status, batch = batch_of(opened) }, table.concat(payload))
end

---@return boolean whether the device must say more, and soon. Only ours is sure to reply.
function Session:is_owed()
  return not self.device or self.uses_batch and self.awaited ~= nil
end

---Call it between envelopes.
---@return string? bytes that ask the device to poll, if it has commands waiting and would understand
function Session:knock()
  if not self.uses_batch or self.knocked or self.holding_back or self.awaited then return nil end
  self.knocked = self.options.store:undelivered(self.device, 0)[1] ~= nil
  return self.knocked and KNOCK or nil
end

return Session
