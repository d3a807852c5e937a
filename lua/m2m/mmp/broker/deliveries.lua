-- The SENDs that a broker has passed on, each on its way to exactly one outcome.

local core = require "m2m.core"
local packet = require "m2m.mmp.wire.packet"

local encode, forward = core.mmp.encode, core.mmp.forward
local APPLICATION, DIRECT, BROADCAST = packet.TYPE.APPLICATION, packet.SEND.DIRECT, packet.SEND.BROADCAST
local SUCCESS, DELIVERY, BUSY =
  packet.APPLICATION.SUCCESS, packet.APPLICATION.DELIVERY, packet.APPLICATION.BUSY

---@class m2m.MmpBroadcast
---@field open integer recipients that have yet to answer
---@field outcome integer

---A SEND at one recipient. They form a list by age, since all have the same time to live.
---@class m2m.MmpDelivery
---@field sender m2m.MmpPeer
---@field senders_id string
---@field broadcast? m2m.MmpBroadcast that it is part of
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

---@param sender m2m.MmpPeer
---@param id string the sender's own
---@param broadcast? m2m.MmpBroadcast
---@param outcome integer of one recipient
---@param now number
local function account(sender, id, broadcast, outcome, now)
  if broadcast then
    if broadcast.outcome ~= SUCCESS then outcome = broadcast.outcome end
    broadcast.outcome, broadcast.open = outcome, broadcast.open - 1
    if broadcast.open > 0 then return end
  end
  sender.sent[id] = nil
  if sender.wire then sender.wire:send(encode(APPLICATION, outcome, id), now) end
end

---An id that timed out is not given again either, or its late answer would settle the new SEND.
---@private
---@param recipient m2m.MmpPeer
---@return string id that the recipient has not got pending
function Deliveries:substitute_id(recipient)
  local id
  repeat
    self.substitutes = self.substitutes + 1
    id = "~" .. self.substitutes
  until recipient.owed[id] == nil
  return id
end

---@param sender m2m.MmpPeer
---@param senders_id string not one that it has in flight
---@param recipient? m2m.MmpPeer
---@param message string a run of payloads
---@param now number
---@param broadcast? m2m.MmpBroadcast
function Deliveries:pass_on(sender, senders_id, recipient, message, now, broadcast)
  if not recipient then return account(sender, senders_id, nil, DELIVERY, now) end
  local wire, owed, ends = recipient.wire, recipient.owed, self.ends
  if recipient.owed_count >= MAX_PER_RECIPIENT or self.count >= MAX_TOTAL
    or wire.sink:backlog() > MAX_BACKLOG then
    return account(sender, senders_id, broadcast, BUSY, now)
  end
  local id = owed[senders_id] == nil and senders_id or self:substitute_id(recipient)
  local bytes = forward(broadcast and BROADCAST or DIRECT, id, sender.key, message)
  if not bytes or #bytes > self.max_size then return account(sender, senders_id, broadcast, DELIVERY, now) end
  local delivery = {
    sender = sender, senders_id = senders_id, broadcast = broadcast, recipient = recipient, id = id,
    deadline = now + TIME_TO_ANSWER, older = ends.older, newer = ends,
  }
  ends.older.newer, ends.older = delivery, delivery
  owed[id], recipient.owed_count, self.count = delivery, recipient.owed_count + 1, self.count + 1
  sender.sent[senders_id] = true
  wire:send(bytes, now)
end

---@param sender m2m.MmpPeer
---@param id string not one that it has in flight
---@param recipients m2m.MmpPeer[]
---@param message string a run of payloads
---@param now number
function Deliveries:broadcast(sender, id, recipients, message, now)
  local broadcast = { open = #recipients, outcome = SUCCESS }
  for i = 1, math.max(#recipients, 1) do self:pass_on(sender, id, recipients[i], message, now, broadcast) end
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
  account(delivery.sender, delivery.senders_id, delivery.broadcast, outcome, now)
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
