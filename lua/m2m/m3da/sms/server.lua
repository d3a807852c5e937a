-- A server's SMS: it takes devices' data, and sends commands and wake-ups. There are no replies.

local Future = require "m2m.loop.future"
local Gate = require "m2m.m3da.security.gate"
local Lock = require "m2m.loop.lock"
local Post = require "m2m.m3da.sms.envelopes"
local Session = require "m2m.m3da.server.session"
local body = require "m2m.m3da.wire.body"
local dispatch = require "m2m.m3da.server.dispatch"
local envelope = require "m2m.m3da.wire.envelope"
local log = require "m2m.base.log"
local task = require "m2m.loop.task"

---@class m2m.SmsStation
---@field address string
---@field private settings m2m.ServerEndOptions
---@field private post m2m.SmsPost
---@field private gates table<string, m2m.Gate> by device
---@field private gate_count integer
---@field private incoming m2m.Lock
---@field private outgoing table<string, m2m.Lock> by device
local Station = {}
Station.__index = Station

local MAX_WAITING, MAX_GATES = 1024, 10000

---@param where m2m.Address
---@param settings m2m.ServerEndOptions
---@param senders? string[]
---@return m2m.SmsStation?
---@return string? message
---@return string? code
function Station.open(where, settings, senders)
  local self = setmetatable({
    settings = settings, gates = {}, gate_count = 0, incoming = Lock.new(), outgoing = Lock.by_key(),
  }, Station)
  local post, message, code = Post.open(where, settings, senders, function(...) self:receive(...) end)
  if not post then return nil, message, code end
  self.post, self.address = post, post.modem.address
  return self
end

---A gate holds only a challenge in progress, so losing them all costs at worst one more.
---@private
---@param device string
---@return m2m.Gate
function Station:gate_of(device)
  if not self.gates[device] then
    if self.gate_count == MAX_GATES then self.gates, self.gate_count = {}, 0 end
    self.gates[device], self.gate_count = Gate.new(self.settings, "SMS nonce"), self.gate_count + 1
  end
  return self.gates[device]
end

---@private
---@param outer m2m.Envelope
---@param number string
---@return string? problem
function Station:take(outer, number)
  local device = outer.header.id
  if not envelope.DEVICE_ID.test(device) then return "it has no 'id' that can be read" end
  if outer.header.autoreg_salt ~= nil then return "provisioning needs TCP or UDP" end
  local gate = self:gate_of(device)
  if self.post:is_stray_challenge(outer, number, gate.guard) then return "we sent it nothing to challenge" end
  local verdict = gate:open(outer, device)
  if not verdict.opened then return self.post:follow(number, verdict, gate.guard) end
  if not (verdict.authenticated or self.post:trusts(number)) then return nil end
  local has_batch = Session.batch_of(verdict.opened) ~= nil
  local status, problem = body.read(verdict.opened, self.settings.limits, has_batch)
  if status then return problem end
  self.settings.store:set_phone(device, number)
  self.settings.store:note_contact(device)
  if has_batch then self.settings.store:note_batch(device) end
  local session = Session.new(self.settings, "sms:" .. number, "sms")
  status = session:take_payload(verdict.opened, device, verdict.authenticated == true)
  self:send_commands(device)
  return status ~= 200 and "its handler failed, and an SMS is never sent again" or nil
end

---@private
---@param outer m2m.Envelope
---@param number string
function Station:receive(outer, number)
  local problem = "too many are waiting for handlers"
  if #self.incoming < MAX_WAITING then
    local turn <close> = self.incoming:queue()
    turn:wait()
    problem = self:take(outer, number)
  end
  if problem then log.limited("m3da: dropped an SMS from %s: %s", number, problem) end
end

---May wait.
---@private
---@param device string
---@return string? number nil if the device cannot be reached by SMS
---@return m2m.Guard? guard
function Station:route_to(device)
  local credentials, gate = Gate.credentials_of(self.settings, device), self:gate_of(device)
  if not (credentials and gate:select(device, credentials)) then return nil end
  return credentials.phone or self.settings.store:phone(device), gate.guard
end

---Sends a device's waiting commands, if its number is known. Those that cannot leave stay queued.
---@param device string
function Station:send_commands(device)
  local lock, store = self.outgoing[device], self.settings.store
  if lock[2] then return end
  task.start("m3da", function()
    local turn <close> = lock:queue()
    turn:wait()
    Future.new():wait(0) -- for those that are queued along with this one
    local number, guard = self:route_to(device)
    while number do
      local session = Session.new(self.settings, "sms:" .. number, "sms")
      local commands, payload = session:due_commands(device, 0, guard ~= nil), {}
      -- With no `batch` to repeat, this tells our own device that a list of one is meant as a list.
      local header = { m2m = store:uses_batch(device) and 1 or nil }
      dispatch.add(store, device, commands, header, payload)
      if not (payload[1] and store:settle()) then return end
      local outgoing = { header = header, payload = table.concat(payload) }
      local sent, problem = self.post:send(number, outgoing, guard)
      if not sent then
        store:mark_undelivered(commands)
        return log.limited("m3da: cannot send commands to %s by SMS: %s", device, problem)
      end
      store:mark_delivered(commands)
    end
  end)
end

---@param device string
---@return true?
---@return string? message
---@return string? code
function Station:wake(device)
  local number, guard = self:route_to(device)
  if not number then return nil, ("the number of %s is not known"):format(device), "not_found" end
  return self.post:send(number, { header = {}, payload = "" }, guard)
end

function Station:close()
  self.post.modem:close()
end

return Station
