-- The methods by which a server's store knows which of a device's batches it has. It has no I/O.
--
-- A receipt is a batch's id and its digest. The latest few are in the device's record. Each 8 are then
-- filed as a page, and the last 8 pages are kept. `epochs` has the highest id of each epoch, and a batch
-- above that is new, so pages are seldom written and hardly ever read. Ids sort as their counts do.

local digest = require("m2m.core").bysant.digest
local marks = require "m2m.m3da.wire.marks"

---@class m2m.BatchRecord
---@field epochs? string the highest id of each, the latest epoch first
---@field receipts? string those that fill no page yet, the oldest first
---@field page_count? integer that have ever been filed
---@field pages? string[] those that are kept, in a store that has them in memory
---@field promises? string ids that will never be stored, the latest first
---@field old_epochs? string what was accepted before there were receipts
---@field marks? string
---@field partial? {batch: string, digest: string, done: integer}

---@alias m2m.BatchStanding
---| "new"
---| "repeat"
---| "cancelled" # it was promised never to be stored
---| "reused" # its id has a receipt for other content
---| "forgotten" # its count is used, and older than the receipts

---@class m2m.MemoryStore
local Receipts = { PAGES = 8 }

local unpack = string.unpack

local ID = ">i8 I4" -- with the epoch as a number, which makes no garbage
local EPOCH_SIZE, ID_SIZE, RECEIPT_SIZE = 8, 12, 24
local PAGE_SIZE, EPOCHS, PROMISES = 8 * RECEIPT_SIZE, 8, 64
local DIGEST = "c6 c4 c2" -- of the values, of the times, and how many times are early
local OLD_EPOCH = ">c8 I4 i8" -- the highest count, and a bit for each of the 64 up to it that had come
local EARLIEST = 1735689600 -- in 2025; a device corrects earlier times once its clock is set

---@param list? string entries of one size
---@param size integer
---@param prefix string
---@param from? integer
---@return integer? position of the first entry that starts so
local function find(list, size, prefix, from)
  local position = list and list:find(prefix, from or 1, true)
  if not position or position % size == 1 then return position end
  return find(list, size, prefix, position + 1)
end

---@param id string
---@param position? integer
---@return integer
local function count_of(id, position)
  return (unpack(">I4", id, (position or 1) + EPOCH_SIZE))
end

---@param epochs? string
---@param batch string
---@return boolean whether it counts on in the latest epoch, as nearly every batch does
local function is_next(epochs, batch)
  if not epochs then return false end
  local latest, highest = unpack(ID, epochs)
  local epoch, count = unpack(ID, batch)
  return epoch == latest and count > highest
end

---@param record m2m.BatchRecord
---@param batch string
---@return boolean? is_above the highest of its epoch; nil if that epoch is not known
local function is_above(record, batch)
  local position = find(record.epochs, ID_SIZE, batch:sub(1, EPOCH_SIZE))
  return position and count_of(batch) > count_of(record.epochs, position)
end

---@param record m2m.BatchRecord
---@param batch string
local function raise_epoch(record, batch)
  local epochs = record.epochs or ""
  if is_next(record.epochs, batch) then
    record.epochs = #epochs == ID_SIZE and batch or batch .. epochs:sub(ID_SIZE + 1)
    return
  end
  local position = find(epochs, ID_SIZE, batch:sub(1, EPOCH_SIZE))
  if position and count_of(epochs, position) > count_of(batch) then
    batch = epochs:sub(position, position + ID_SIZE - 1)
  end
  position = position or (EPOCHS - 1) * ID_SIZE + 1
  record.epochs = batch .. epochs:sub(1, position - 1) .. epochs:sub(position + ID_SIZE)
end

---@param record m2m.BatchRecord
---@param batch string
---@param may_be_late? boolean
---@return boolean
local function predates_receipts(record, batch, may_be_late)
  local position = find(record.old_epochs, OLD_EPOCH:packsize(), batch:sub(1, EPOCH_SIZE))
  if not position then return false end
  local _, highest, seen = OLD_EPOCH:unpack(record.old_epochs, position)
  local behind = highest - count_of(batch)
  return behind >= 0 and not (may_be_late and (~seen >> behind) & 1 == 1)
end

---@param messages m2m.Message[] as `body.read` leaves them
---@return string digest
function Receipts.digest(messages)
  return digest(messages, EARLIEST)
end

---Times may differ if some have been corrected, which leaves fewer that are early.
---@param first string a digest
---@param second string
---@return boolean
local function is_same_content(first, second)
  local values, times, early = DIGEST:unpack(first)
  local other_values, other_times, other_early = DIGEST:unpack(second)
  return values == other_values and (times == other_times or early ~= other_early)
end

---@param device string
---@param batch string
---@param content? string its digest; without one, any receipt of that id counts as "reused"
---@param may_be_late? boolean as by SMS, where several batches are on their way at once
---@return m2m.BatchStanding
function Receipts:standing(device, batch, content, may_be_late)
  local record = self:record_of(device)
  if record.promises and find(record.promises, ID_SIZE, batch) then return "cancelled" end
  if record.old_epochs and predates_receipts(record, batch, may_be_late) then return "repeat" end
  local above = is_next(record.epochs, batch) or is_above(record, batch)
  if above then return "new" end
  local receipts = (record.page_count and self:filed_receipts(record) or "") .. (record.receipts or "")
  local first = find(receipts, RECEIPT_SIZE, batch)
  local position = first
  while content and position do
    if is_same_content(receipts:sub(position + ID_SIZE, position + RECEIPT_SIZE - 1), content) then
      return "repeat"
    end
    position = find(receipts, RECEIPT_SIZE, batch, position + 1)
  end
  if first then return "reused" end
  if above == nil or (record.page_count or 0) <= Receipts.PAGES then return "new" end
  local oldest = find(receipts, RECEIPT_SIZE, batch:sub(1, EPOCH_SIZE))
  return oldest and count_of(receipts, oldest) < count_of(batch) and "new" or "forgotten"
end

---@param device string
---@param batch string
---@param content string its digest
function Receipts:accept_batch(device, batch, content)
  local record = self:record_of(device)
  raise_epoch(record, batch)
  record.receipts = (record.receipts or "") .. batch .. content
  if record.partial and record.partial.batch == batch then record.partial = nil end
  if #record.receipts < PAGE_SIZE then return end
  record.page_count = (record.page_count or 0) + 1
  self:file_receipts(record)
  record.receipts = nil
end

---A batch of Responses alone gets no receipt, so only its count tells it from a late copy.
---@param device string
---@param batch string
---@return boolean is_new
function Receipts:accept_count(device, batch)
  local record = self:record_of(device)
  if is_above(record, batch) == false then return false end
  raise_epoch(record, batch)
  return true
end

---@param device string
---@param batch string
---@return boolean cancelled it will never be stored; false if some of it has been, or may have been
function Receipts:cancel_batch(device, batch)
  local record, standing = self:record_of(device), self:standing(device, batch)
  if standing ~= "new" then return standing == "cancelled" end
  if record.partial and record.partial.batch == batch then return false end
  record.promises = batch .. (record.promises or ""):sub(1, (PROMISES - 1) * ID_SIZE)
  self:save_promises(record)
  return true
end

---@param device string
---@param batch string
---@param content string its digest
---@return integer done how many of the batch's Messages have succeeded
function Receipts:progress(device, batch, content)
  local partial = self:record_of(device).partial
  return partial and partial.batch == batch and is_same_content(partial.digest, content) and partial.done or 0
end

---@param device string
---@param batch string
---@param content string its digest
---@param done integer
function Receipts:set_progress(device, batch, content, done)
  self:record_of(device).partial = { batch = batch, digest = content, done = done }
end

---@param device string
---@return string marks with whole keys, the latest first
function Receipts:marks(device)
  local record = self.devices[device]
  return record and record.marks or ""
end

---@param device string
---@param map table<string, string>
---@param keys string[]
function Receipts:set_marks(device, map, keys)
  local record = self:record_of(device)
  record.marks = marks.merge(record.marks or "", map, keys)
end

return Receipts
