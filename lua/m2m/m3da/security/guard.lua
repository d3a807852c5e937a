-- Signs, encrypts and checks the envelopes of one connection, at either end. It has no I/O.
-- Each envelope announces the nonce of the next, whoever sends that. Only one that has been
-- verified, or that we send, changes the stored nonce: a challenge's lives here alone.

local envelope = require "m2m.m3da.wire.envelope"
local random = require "m2m.loop.random"
local shortcuts = require "m2m.m3da.wire.shortcuts"
local suite = require "m2m.m3da.security.suite"

---@class m2m.GuardOptions
---@field device string its id
---@field server string its id
---@field is_server boolean
---@field is_patient boolean for SMS, where more can be on their way when a challenge leaves
---@field limits m2m.M3daLimits
---@field load fun(): string? gives the stored nonce
---@field save fun(nonce: string)
---@field maps table<integer, m2m.ShortcutMap>

---@class m2m.Guard
---@field suite m2m.Suite
---@field last? {bytes: string, asks: boolean?} our latest protected envelope, while it may be challenged
---@field private options m2m.GuardOptions
---@field private challenged_with? string
---@field private resent? boolean
local Guard = {}
Guard.__index = Guard

---@param options m2m.GuardOptions
---@param chosen? m2m.Suite
---@return m2m.Guard
function Guard.new(options, chosen)
  return setmetatable({ options = options, suite = chosen }, Guard)
end

---@return boolean
function Guard:has_nonce()
  return self.options.load() ~= nil
end

---@param nonce any
---@return boolean
local function is_nonce(nonce)
  return type(nonce) == "string" and #nonce == suite.NONCE_SIZE
end

---@private
---@param nonce string
---@param answers? boolean
---@return m2m.Outgoing
function Guard:protect_last(nonce, answers)
  local options = self.options
  local payload = suite.encrypt(self.suite, nonce, self.last.bytes)
  local mac = suite.mac(self.suite, options.is_server and options.server or options.device, payload, nonce)
  return {
    header = { id = options.device }, payload = payload, footer = { mac = mac }, asks = self.last.asks,
    answers = answers,
  }
end

---@param outgoing m2m.Outgoing with no `id`
---@return m2m.Outgoing outer
function Guard:seal(outgoing)
  local nonce = self.options.load() or random.bytes(suite.NONCE_SIZE)
  local announced = random.bytes(suite.NONCE_SIZE)
  outgoing.header.nonce = announced
  self.options.save(announced)
  self.resent = false
  self.last = { bytes = envelope.wrap(shortcuts.header_of(outgoing), outgoing.payload), asks = outgoing.asks }
  return self:protect_last(nonce, outgoing.answers)
end

---@private
---@param status 401|407
---@return m2m.Verdict
function Guard:challenge(status)
  local problem = status == 401 and "its MAC is wrong, as with another password" or "it is not signed"
  if self.challenged_with and not self.options.is_patient then
    self.challenged_with = nil
    return { problem = problem .. ", even after a challenge", hang_up = true }
  end
  self.challenged_with = self.challenged_with or random.bytes(suite.NONCE_SIZE)
  local header = {
    id = not self.options.is_server and self.options.device or nil,
    status = status, challenge = self.suite.auth, nonce = self.challenged_with,
  }
  return { answer = { header = header, payload = "", asks = true, answers = true } }
end

---The peer never chooses the algorithms, so the challenge's own name for them counts for nothing.
---@private
---@param nonce any
---@return m2m.Verdict
function Guard:meet_challenge(nonce)
  if not (self.last and is_nonce(nonce)) then return {} end
  if self.resent then return { problem = "it refuses our MAC, even after a challenge", hang_up = true } end
  self.resent = true
  return { answer = self:protect_last(nonce, true) }
end

---@private
---@param outer m2m.Envelope
---@return string? nonce under which its MAC is right
function Guard:verify(outer)
  local options = self.options
  local sender = options.is_server and options.device or options.server
  for _, nonce in pairs { self.challenged_with, (options.load()) } do
    if suite.verify(self.suite, sender, outer.payload or "", nonce, outer.footer.mac) then return nonce end
  end
end

---@param outer m2m.Envelope
---@return m2m.Verdict
function Guard:open(outer)
  if outer.footer.mac == nil then
    return outer.header.challenge and self:meet_challenge(outer.header.nonce) or self:challenge(407)
  end
  local nonce, payload, limits = self:verify(outer), outer.payload or "", self.options.limits
  if not nonce then return self:challenge(401) end
  self.challenged_with = nil
  local plain = suite.decrypt(self.suite, nonce, payload)
  local inner = plain and envelope.parse(plain, limits, true)
  if inner and inner.header.smv == nil then inner.header.smv = outer.header.smv end
  local problem = inner and shortcuts.expand_envelope(inner, self.options.maps)
  if inner and is_nonce(inner.header.nonce) then
    self.last = nil
    self.options.save(inner.header.nonce)
    return { opened = inner, authenticated = true }
  end
  if problem then return { problem = problem, status = 451 } end
  local in_clear = self.suite.cipher and envelope.parse(payload, limits)
  return {
    problem = in_clear and "it is not encrypted" or "its cipher is not " .. (self.suite.cipher or "none"),
    status = in_clear and 450 or 400,
  }
end

return Guard
