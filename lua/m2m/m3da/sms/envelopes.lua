-- Envelopes by SMS, for either end: their binary and text forms, and who may send them.

local Future = require "m2m.loop.future"
local Modem = require "m2m.net.modem"
local clock = require "m2m.loop.clock"
local crypto = require "m2m.base.need" "m2m.sys.crypto"
local envelope = require "m2m.m3da.wire.envelope"
local log = require "m2m.base.log"
local shortcuts = require "m2m.m3da.wire.shortcuts"
local task = require "m2m.loop.task"

---@class m2m.SmsPost
---@field modem m2m.Modem
---@field private is_text boolean
---@field private senders? table<string, true>
---@field private challenged table<string, true> the numbers that got a challenge in this minute
---@field private challenge_count integer
---@field private minute number when this one began
---@field private first_contacts table<string, {met: m2m.Future, deadline: number}> by number
---@field private recipients table<m2m.Guard, string> where the latest envelope that each sealed went
local Post = {}
Post.__index = Post

local BINARY, TEXT = "DA3B", "DA3T"
local CHALLENGES_PER_MINUTE, TIME_FOR_CHALLENGE = 10, 60
local LOCAL_DIGITS = 7 -- that the national and international forms of a number share

---@param data string
---@return string? bytes
function Post.unwrap(data)
  local prefix, rest = data:sub(1, 4), data:sub(5)
  return prefix == BINARY and rest or prefix == TEXT and crypto.from_base64(rest) or nil
end

---@param where m2m.Address
---@param settings {limits: m2m.M3daLimits, maps: table<integer, m2m.ShortcutMap>}
---@param senders? string[] with a list, nobody else is heard
---@param on_envelope fun(outer: m2m.Envelope, number: string) runs as a task
---@return m2m.SmsPost?
---@return string? message
---@return string? code
function Post.open(where, settings, senders, on_envelope)
  local self = setmetatable({
    is_text = where.line.format == "text", senders = senders and {}, minute = -math.huge, first_contacts = {},
    recipients = setmetatable({}, { __mode = "k" }),
  }, Post)
  for _, number in ipairs(senders or {}) do self.senders[number:gsub("[ .-]", "")] = true end
  local message, code
  self.modem, message, code = Modem.open(where, function(number, data)
    if self.senders and not self.senders[number] then
      return log.limited("m3da: dropped an SMS from %s, who is not among the senders", number)
    end
    local bytes = Post.unwrap(data)
    local outer = bytes and envelope.parse(bytes, settings.limits)
    if not outer then return log.limited("m3da: dropped an SMS from %s that is not M3DA", number) end
    shortcuts.expand_envelope(outer, settings.maps)
    task.start("m3da", on_envelope, outer, number)
  end)
  return self.modem and self, message, code
end

---@param number string whose SMS was not signed, and did not have to be
---@return boolean
function Post:trusts(number)
  if not self.senders then
    log.limited("m3da: dropped an SMS from %s: with no password, 'senders' must list who may send", number)
  end
  return self.senders ~= nil
end

---@param outer m2m.Envelope
---@return boolean whether it is a knock from one of the senders, which needs no signature
function Post:is_trusted_knock(outer)
  return self.senders ~= nil and envelope.is_knock(outer)
end

---@private
---@param number string
---@param outgoing m2m.Outgoing
---@return true?
---@return string? message
---@return string? code
function Post:transmit(number, outgoing)
  local bytes = shortcuts.wrap(outgoing)
  local data = self.is_text and TEXT .. crypto.to_base64(bytes) or BINARY .. bytes
  return self.modem:send(number, data, self.is_text)
end

---Waits for the modem. The first signed SMS is always challenged, and only the latest can be sent
---again, so the next one waits a while for that.
---@param number string
---@param outgoing m2m.Outgoing
---@param guard? m2m.Guard
---@return true?
---@return string? message
---@return string? code
function Post:send(number, outgoing, guard)
  local contact = self.first_contacts[number]
  if contact then contact.met:wait(contact.deadline - clock.now()) end
  self.first_contacts[number] = guard and not guard:has_nonce()
    and { met = Future.new(), deadline = clock.now() + TIME_FOR_CHALLENGE } or nil
  if guard then outgoing.header.status, self.recipients[guard] = 200, number end
  return self:transmit(number, guard and guard:seal(outgoing) or outgoing)
end

---Each SMS costs money, and anyone can provoke a challenge.
---@private
---@param number string
---@return boolean
function Post:may_challenge(number)
  if clock.now() - self.minute >= 60 then
    self.minute, self.challenged, self.challenge_count = clock.now(), {}, 0
  end
  if self.challenged[number] or self.challenge_count == CHALLENGES_PER_MINUTE then return false end
  self.challenged[number], self.challenge_count = true, self.challenge_count + 1
  return true
end

---A stranger's challenge would use up the one resend.
---@param outer m2m.Envelope
---@param number string
---@param guard? m2m.Guard
---@return boolean
function Post:is_stray_challenge(outer, number, guard)
  if self.senders or not outer.header.challenge then return false end
  return (self.recipients[guard] or ""):sub(-LOCAL_DIGITS) ~= number:sub(-LOCAL_DIGITS)
end

---Sends the challenge or the resend that a verdict calls for, and logs its problem. A resend goes
---where the first went, so that nobody can have an envelope signed for a nonce of their choice.
---@param number string
---@param verdict m2m.Verdict
---@param guard? m2m.Guard that gave it
function Post:follow(number, verdict, guard)
  if verdict.problem then log.limited("m3da: dropped an SMS from %s: %s", number, verdict.problem) end
  local answer = verdict.answer
  if answer and answer.footer then number = self.recipients[guard] end
  if not (answer and number:find "^%+?%d+$") then return end
  if answer.header.challenge and not self:may_challenge(number) then return end
  local sent, problem = self:transmit(number, answer)
  if not sent then log.limited("m3da: cannot answer %s by SMS: %s", number, problem) end
  if self.first_contacts[number] then self.first_contacts[number].met:resolve() end
end

return Post
