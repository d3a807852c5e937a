-- A draft is the next batch, named in the rows of its own records as they are stored. Where each reading
-- leaves before the next comes, it saves the commit that would open the batch, and so a page of flash.
--
-- After a kill a draft counts as the open batch, since it may have left. So it holds all that the outbox
-- has, no later id is drawn while it stands, and any save of the outbox ends it.

local schema = require "m2m.state.schema"

---@class m2m.Draft
---@field id string
---@field queue m2m.RecordQueue
---@field last integer sequence
---@field count integer
local Draft = {}
Draft.__index = Draft

-- More might not fit a packet.
local MAX_SIZE = 512

local FIND = [[
  SELECT batch, queue, max(sequence) FROM records
  WHERE queue IN (SELECT id FROM queues WHERE outbox = ?) AND batch NOT NULL]]
local END = ([[
  UPDATE records SET batch = NULL, checksum = %s
  WHERE queue = ? AND sequence <= ? AND batch NOT NULL AND %s]])
  :format(schema.CHECKSUMS.records:gsub("batch", "NULL"), schema.intact "records")

---@param outbox m2m.Outbox
---@return m2m.Draft? draft that a kill has left
function Draft.load(outbox)
  local row = outbox.database:rows(FIND, outbox.id)[1] or {}
  for _, queue in pairs(outbox.queues) do
    if queue.id == row[2] then
      return setmetatable({ id = row[1], queue = queue, last = row[3], count = 0 }, Draft)
    end
  end
end

---@param outbox m2m.Outbox
---@param queue m2m.RecordQueue
---@param length integer of a record that is about to be stored
---@return m2m.Draft? draft that it can be in
function Draft.find(outbox, queue, length)
  if outbox.open_batch or outbox.settings.delays[queue.policy] then return nil end
  local draft, count = outbox.draft, outbox:total "count"
  if not draft and count == 0 then
    return setmetatable({ id = outbox:new_id(), queue = queue, last = 0, count = 0 }, Draft)
  end
  local fits = draft and draft.queue == queue and draft.count == count and queue.size + length <= MAX_SIZE
  return fits and draft or nil
end

---@param batch m2m.Batch
---@return boolean whether they have the same records
function Draft:matches(batch)
  return #batch == 1 and batch[1].queue == self.queue and batch[1].last == self.last
end

---@return string bounds as a batch has them
function Draft:bounds()
  return ("%d:%d"):format(self.queue.id, self.last)
end

---@return table statement
function Draft:ending()
  return { END, self.queue.id, self.last }
end

return Draft
