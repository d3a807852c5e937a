-- A server's whole side of one connection, from envelopes to its session: `pid`, then shortcuts,
-- then the gate. It has no I/O.

local Gate = require "m2m.m3da.security.gate"
local Sequence = require "m2m.m3da.wire.sequence"
local Session = require "m2m.m3da.server.session"
local envelope = require "m2m.m3da.wire.envelope"
local log = require "m2m.base.log"
local shortcuts = require "m2m.m3da.wire.shortcuts"

---@class m2m.ServerEndOptions: m2m.ServerSessionOptions, m2m.GateOptions
---@field timeout number

---What a store may add, as the fleet's does.
---@class m2m.MemoryStore
---@field is_over_quota? fun(self: m2m.MemoryStore, device: string): boolean
---@field put_off? fun(self: m2m.MemoryStore, device: string, messages: m2m.Message[])
---@field salvage? fun(self: m2m.MemoryStore, device: string, messages: fun(): m2m.Message[])
---@field spares_mihini? boolean it is never sent 500 or 503

---@class m2m.ServerEnd
---@field session m2m.ServerSession
---@field sequence? m2m.Sequence on datagrams
---@field is_over? boolean once set, nothing more is sealed, so the stored nonce stays as it is
---@field private options m2m.ServerEndOptions
---@field private gate m2m.Gate
---@field private peer string
---@field private batch? string in the outer header of the latest envelope
---@field private m2m? integer for the reply to that envelope
---@field private is_mihini_data? boolean that envelope has a payload, and the form that Mihini gives it
---@field private on_device fun(device: string)
local ServerEnd = {}
ServerEnd.__index = ServerEnd

local TRY_LATER = { [500] = true, [503] = true }

---@param options m2m.ServerEndOptions
---@param peer string
---@param is_datagram boolean
---@param on_device fun(device: string) called for each envelope that has passed the gate
---@return m2m.ServerEnd
function ServerEnd.new(options, peer, is_datagram, on_device)
  return setmetatable({
    options = options, peer = peer, on_device = on_device, gate = Gate.new(options, "nonce"),
    session = Session.new(options, peer, is_datagram and "datagram" or "stream"),
    sequence = is_datagram and Sequence.new() or nil,
  }, ServerEnd)
end

---@private
---@param problem string
---@param claimed? string the id that it gives
function ServerEnd:complain(problem, claimed)
  local stranger = claimed and ("%s, as '%s'"):format(self.peer, claimed) or self.peer
  log.limited("m3da: refused an envelope from %s: %s", self.session.device or stranger, problem)
end

---For bytes that make no envelope, and so have no `pid` or `batch` to repeat.
---@param problem string
---@param status? integer
---@return string bytes
function ServerEnd:refusal(problem, status)
  self:complain(problem)
  return envelope.wrap({ status = status or 400 }, "")
end

---@private
---@param outer m2m.Envelope
---@param unreadable? string why its shortcuts cannot be read
---@return m2m.Verdict
---@return string? device
function ServerEnd:judge(outer, unreadable)
  local device = outer.header.id or self.session.device
  if unreadable then return { problem = unreadable, status = 451 } end
  if not envelope.DEVICE_ID.test(device) then
    return { problem = "its 'id' must be " .. envelope.DEVICE_ID.wanted, status = 400 }
  end
  return self.gate:open(outer, device), device
end

---@private
---@param status integer
---@return m2m.Outgoing reply that is not signed
function ServerEnd:bare_status(status)
  return { header = { status = status, batch = self.batch, m2m = self.m2m }, payload = "", answers = true }
end

---Offers the store what can be read of an envelope that got 400, since Mihini will not send it again.
---@private
---@param opened m2m.Envelope
---@param device string
function ServerEnd:salvage(opened, device)
  local store, limits = self.options.store, self.options.limits
  if not store.salvage or opened.is_put_off or envelope.is_signed(opened) then return end
  store:salvage(device, function() return require("m2m.m3da.server.refused").readable(opened, limits) end)
end

---@private
---@param outer m2m.Envelope
---@param unreadable? string
---@return m2m.Outgoing?
---@return boolean? hang_up
function ServerEnd:respond(outer, unreadable)
  local verdict, device = self:judge(outer, unreadable)
  if verdict.problem then self:complain(verdict.problem, device) end
  if verdict.status then return self:bare_status(verdict.status) end
  if not verdict.opened or self.is_over then return verdict.answer, verdict.hang_up end
  self.on_device(device)
  local opened, store = verdict.opened, self.options.store
  if store.is_over_quota and store:is_over_quota(device) then opened.is_put_off = true end
  local outgoing, problem = self.session:answer(opened, device, verdict.authenticated == true)
  if problem then self:complain(problem) end
  if problem and outgoing and outgoing.header.status == 400 then self:salvage(opened, device) end
  if not outgoing or self.is_over then return nil end
  return self.gate.guard and self.gate.guard:seal(outgoing) or outgoing
end

---May wait for the script's handlers.
---@param outer m2m.Envelope
---@param datagram? string the bytes that it came as
---@return m2m.Outgoing|string|nil answer bytes to send now, or else a reply for `release`
---@return boolean? hang_up
function ServerEnd:handle(outer, datagram)
  local unreadable, sequence = shortcuts.expand_envelope(outer, self.options.maps), self.sequence
  if sequence then
    local pid, is_named = outer.header.pid, unreadable or outer.header.id ~= nil
    -- A reply that is no device's is never answered, or two servers could keep each other going.
    if outer.header.status ~= nil and not (is_named and Sequence.is_pid(pid)) then return nil end
    if not Sequence.is_pid(pid) then
      return self:refusal(unreadable or "it has no 'pid' from 0 to 31", unreadable and 451)
    end
    local is_new, answer = sequence:screen(datagram, pid)
    if not is_new then return answer end
    sequence:take(datagram, pid)
  end
  self.batch, self.m2m = Session.batch_of(outer), Session.m2m_for(outer)
  self.is_mihini_data = outer.has_null_footer and not (self.batch or envelope.is_empty(outer.payload))
  return self:respond(outer, unreadable)
end

---Mihini drops its data on any status. With no password it keeps it if the connection closes, or if the
---reply has no status, which lets commands through.
---@param reply m2m.Outgoing to the latest envelope
---@param kept boolean whether the store has kept all that it depends on
---@param now number
---@return string? bytes nil to hang up
function ServerEnd:release(reply, kept, now)
  if not kept then
    -- The nonce that would sign a refusal is lost with the rest.
    reply = self:bare_status(500)
    self.gate:retract()
    self.session:retract()
  end
  if self.is_mihini_data and self.options.store.spares_mihini and TRY_LATER[reply.header.status] then
    if reply.payload == "" then return nil end
    reply.header.status = nil
  end
  return self.sequence and self.sequence:send(reply, now) or shortcuts.wrap(reply)
end

return ServerEnd
