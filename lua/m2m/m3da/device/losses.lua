-- What to make of batches whose connection ends with no answer. The link may be poor, or the server may
-- fail on something in the batch, as Sierra Wireless's does. Polls tell the two apart: they get through
-- only in the second case.

---@class m2m.Losses
---@field private count integer in a row
---@field private strikes integer losses of a lone record in a row, each just after a poll had passed
---@field private patience integer strikes that a record is allowed
---@field private has_polled? boolean since the last loss
---@field private is_alone? boolean the batch that was lost had one record
---@field private split_at number when a batch was last split
local Losses = {}
Losses.__index = Losses

local BEFORE_POLLING = 3
-- A server that fails on all data must not have the whole outbox set aside, so patience doubles each time.
local FIRST_PATIENCE, MOST_PATIENCE = 5, 40
-- Our own server refuses in words, so with it only a record that is too large for the link is lost each time.
local OWN_SERVER_FACTOR = 4
local SUSPECT_FOR = 600

---@return m2m.Losses
function Losses.new()
  return setmetatable({ count = 0, strikes = 0, patience = FIRST_PATIENCE, split_at = -math.huge }, Losses)
end

---@param records? integer in the request that was lost; nil for a poll
---@param has_timed_out boolean as when a handler is stuck, which is no record's fault
function Losses:note_loss(records, has_timed_out)
  local is_strike = records == 1 and self.has_polled and not has_timed_out
  self.strikes, self.has_polled = is_strike and self.strikes + 1 or 0, false
  if records then self.count, self.is_alone = self.count + 1, records == 1 end
end

function Losses:note_poll()
  self.has_polled = true
end

function Losses:note_success()
  self.count, self.strikes, self.patience, self.has_polled = 0, 0, FIRST_PATIENCE, false
end

---@param now number
---@return boolean whether the open batch may be what ends the connections
function Losses:is_suspect(now)
  return self.count >= (now - self.split_at < SUSPECT_FOR and 1 or BEFORE_POLLING)
end

---Ask once a poll has passed. If it says yes, it counts the batch as refused.
---@param now number
---@param is_own_server boolean which has batches cut anew after each loss
---@param will_shrink? boolean that makes this one smaller, so it needs no split
---@return boolean whether to refuse the open batch
function Losses:should_refuse(now, is_own_server, will_shrink)
  if self.is_alone then
    if self.strikes < self.patience * (is_own_server and OWN_SERVER_FACTOR or 1) then return false end
    self.patience = math.min(2 * self.patience, MOST_PATIENCE)
  elseif is_own_server and will_shrink or not self:is_suspect(now) then
    return false
  end
  self.count, self.strikes, self.split_at = 0, 0, now
  return true
end

return Losses
