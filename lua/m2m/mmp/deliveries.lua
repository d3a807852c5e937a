-- The SENDs that a broker has passed on, each on its way to exactly one outcome.

local core = require "m2m.core"
local packet = require "m2m.mmp.packet"

local encode, forward = core.mmp.encode, core.mmp.forward
local APPLICATION = packet.TYPE.APPLICATION
local SUCCESS, DELIVERY, BUSY =
  packet.APPLICATION.SUCCESS, packet.APPLICATION.DELIVERY, packet.APPLICATION.BUSY

---@class m2m.MmpSend
---@field sender m2m.MmpPeer
---@field id string the sender's own
---@field open integer recipients that have yet to answer
---@field outcome integer

---A SEND at one recipient. They form a list by age, since all have the same time to live.
---@class m2m.MmpDelivery
---@field send m2m.MmpSend
---@field recipient m2m.MmpPeer
---@field id string as the recipient knows it
---@field deadline number
---@field older m2m.MmpDelivery
---@field newer m2m.MmpDelivery

---@class m2m.MmpDeliveries
---@field count integer
---@field private ends table the list's sentinel
---@field private max_size integer
---@field private substitutes integer
local Deliveries = {}
Deliveries.__index = Deliveries

local TIME_TO_ANSWER = 10
-- Past any of these, a sender gets BUSY.
local MAX_BACKLOG, MAX_PER_RECIPIENT, MAX_TOTAL = 1 << 20, 16384, 262144
-- How many timed-out ids a recipient may still answer without blame.
local MAX_LATE = 16384

---@param max_size integer of a packet
---@return m2m.MmpDeliveries
function Deliveries.new(max_size)
  local ends = {}
  ends.older, ends.newer = ends, ends
  return setmetatable({ ends = ends, count = 0, substitutes = 0, max_size = max_size }, Deliveries)
end

---@param send m2m.MmpSend
---@param outcome integer of one recipient
---@param now number
local function account(send, outcome, now)
  if send.outcome == SUCCESS then send.outcome = outcome end
  send.open = send.open - 1
  if send.open > 0 then return end
  local sender = send.sender
  sender.sent[send.id] = nil
  if sender.wire then sender.wire:send(encode(APPLICATION, send.outcome, send.id), now) end
end

---An id that timed out is not given again either, or its late answer would settle the new SEND.
---@private
---@param recipient m2m.MmpPeer
---@param id string
---@return string id that the recipient has not got pending
function Deliveries:free_id(recipient, id)
  while recipient.owed[id] ~= nil do
    self.substitutes = self.substitutes + 1
    id = "~" .. self.substitutes
  end
  return id
end

---@private
---@param send m2m.MmpSend
---@param recipient m2m.MmpPeer
---@param argument integer
---@param message string a run of payloads
---@param now number
function Deliveries:pass_on(send, recipient, argument, message, now)
  local wire = recipient.wire
  if recipient.owed_count >= MAX_PER_RECIPIENT or self.count >= MAX_TOTAL
    or wire.sink:backlog() > MAX_BACKLOG then
    return account(send, BUSY, now)
  end
  local id = self:free_id(recipient, send.id)
  local bytes = forward(argument, id, send.sender.key, message)
  if not bytes or #bytes > self.max_size then return account(send, DELIVERY, now) end
  local ends = self.ends
  local delivery = {
    send = send, recipient = recipient, id = id, deadline = now + TIME_TO_ANSWER,
    older = ends.older, newer = ends,
  }
  ends.older.newer, ends.older = delivery, delivery
  recipient.owed[id], recipient.owed_count, self.count = delivery, recipient.owed_count + 1, self.count + 1
  wire:send(bytes, now)
end

---@param sender m2m.MmpPeer
---@param id string not one that the sender has in flight
---@param recipients m2m.MmpPeer[]
---@param argument integer
---@param message string a run of payloads
---@param now number
function Deliveries:start(sender, id, recipients, argument, message, now)
  local send = { sender = sender, id = id, open = math.max(#recipients, 1), outcome = SUCCESS }
  sender.sent[id] = true
  if not recipients[1] then return account(send, DELIVERY, now) end
  for i = 1, #recipients do self:pass_on(send, recipients[i], argument, message, now) end
end

---@private
---@param delivery m2m.MmpDelivery
---@param outcome integer
---@param now number
function Deliveries:finish(delivery, outcome, now)
  local recipient = delivery.recipient
  delivery.older.newer, delivery.newer.older = delivery.newer, delivery.older
  recipient.owed[delivery.id], recipient.owed_count = nil, recipient.owed_count - 1
  self.count = self.count - 1
  account(delivery.send, outcome, now)
end

---@param recipient m2m.MmpPeer
---@param id string
---@param outcome integer
---@param now number
---@return "answered"|"late"|"unknown"
function Deliveries:answer(recipient, id, outcome, now)
  local delivery = recipient.owed[id]
  if delivery then
    self:finish(delivery, outcome, now)
    return "answered"
  elseif delivery == nil then
    return "unknown"
  end
  recipient.owed[id], recipient.late_count = nil, recipient.late_count - 1
  return "late"
end

---@param recipient m2m.MmpPeer one that has left
---@param now number
function Deliveries:abandon(recipient, now)
  for _, delivery in pairs(recipient.owed) do
    if delivery then self:finish(delivery, DELIVERY, now) end
  end
end

---@param recipient m2m.MmpPeer
---@param id string
local function remember_late(recipient, id)
  if recipient.late_count >= MAX_LATE then
    for old, delivery in pairs(recipient.owed) do
      if not delivery then recipient.owed[old] = nil end
    end
    recipient.late_count = 0
  end
  recipient.owed[id], recipient.late_count = false, recipient.late_count + 1
end

---@param now number
function Deliveries:expire(now)
  while self.count > 0 and self.ends.newer.deadline <= now do
    local delivery = self.ends.newer
    self:finish(delivery, DELIVERY, now)
    remember_late(delivery.recipient, delivery.id)
  end
end

---@return number? time of the next expiry
function Deliveries:deadline()
  return self.ends.newer.deadline
end

return Deliveries
