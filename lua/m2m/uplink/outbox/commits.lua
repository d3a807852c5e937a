-- The commits that change an outbox: each stores a record, or the open batch and the counters.
--
-- Each commit costs a page of flash. So records that have left are deleted by the next commit that is
-- needed anyway, or after a quiet moment. Until then a kill brings them back, under the id that they had.
--
-- The outbox's row has a *tally*, by which a start knows how many records damage has taken: the last
-- sequence number, and how many up to it are gone. Storing a record leaves it true. There is none while the
-- outbox holds at most a draft.

local clock = require "m2m.loop.clock"
local log = require "m2m.base.log"

local commits = {}

local SAVE = [[
  UPDATE outboxes SET batch = ?1, bounds = ?2, dropped = ?3, refused = ?4, sequence = ?5, gone = ?6,
    checksum = checksum(?1, ?2, ?3, ?4, ?5, ?6) WHERE id = ?7]]
local HOLD = "UPDATE queues SET released = ?, since = ? WHERE id = ?"
local INSERT = [[
  INSERT INTO records VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, checksum(?1, ?2 * 8, ?3, ?4, ?5, ?6, ?7))]]
local IN_PAGE = 950 -- bytes of a record that SQLite surely keeps in its row's own page

---@param outbox m2m.Outbox
---@param statements table[] to which it adds the deletion of what has left
---@return true?
---@return string? message
---@return string? code
local function commit(outbox, statements)
  local count = #statements
  for _, queue in pairs(outbox.queues) do
    if queue.deleted < queue.done then table.insert(statements, 1, queue:deleting(0, queue.done)) end
  end
  local done, message, code = outbox.database:transaction(statements)
  local may_shrink = code == "disk_full" and #statements > count
  if may_shrink and require("m2m.uplink.outbox.full_disk").delete_sent(outbox) then
    done, message, code = outbox.database:transaction(statements)
  end
  if not done then return nil, message, code end
  for _, queue in pairs(outbox.queues) do queue.deleted = queue.done end
  outbox.has_undeleted = false
  return true
end

---@param outbox m2m.Outbox
---@param dropped integer
---@param count? integer of the records that it will have, for the tally
---@return table statement
local function saving(outbox, dropped, count)
  local batch = outbox.open_batch
  return table.pack(SAVE, batch and batch.id, batch and batch:bounds(), dropped, outbox.refused,
    count and outbox.sequence, count and outbox.sequence - count, outbox.id)
end

---Stores the open batch and the counters, and deletes what has left.
---@param outbox m2m.Outbox
---@param statements? table[] to run in the same transaction
---@param dropping? integer how many records they drop
---@param removing? integer how many they take out of its queues, which still count them
---@return true?
---@return string? message
---@return string? code
function commits.save(outbox, statements, dropping, removing)
  local dropped, count = outbox.dropped + (dropping or 0), outbox:total "count" - (removing or 0)
  statements = statements or {}
  statements[#statements + 1] = outbox.draft and outbox.draft:ending()
  statements[#statements + 1] = saving(outbox, dropped, count > 0 and count or nil)
  local saved, message, code = commit(outbox, statements)
  outbox.is_behind = not saved
  if not saved then return nil, message, code end
  outbox.dropped, outbox.saved_refused = dropped, outbox.refused
  outbox.has_tally, outbox.draft = count > 0, nil
  return true
end

---@param outbox m2m.Outbox
---@param queue m2m.RecordQueue
---@param bytes string
---@param belief? integer
---@param along? table[]
---@return true?
---@return string? message
---@return string? code
function commits.insert(outbox, queue, bytes, belief, along)
  local since = outbox.settings.delays[queue.policy] and not queue.since and clock.wall()
  local draft = outbox.is_flowing and require("m2m.uplink.outbox.draft").find(outbox, queue, #bytes) or nil
  local sequence = outbox.sequence + 1
  local statements, size
  if #bytes > IN_PAGE then
    statements, bytes, size = require("m2m.uplink.outbox.pieces").split(queue.id, sequence, bytes)
  end
  if not draft and outbox.has_tally and not (size or along or since or outbox.has_undeleted) then
    return outbox.database:write(INSERT, queue.id, sequence, bytes, belief, outbox.run, nil, nil)
  end
  statements = statements or {}
  statements[#statements + 1] =
    table.pack(INSERT, queue.id, sequence, bytes, belief, outbox.run, draft and draft.id, size)
  for _, statement in ipairs(along or {}) do statements[#statements + 1] = statement end
  if since then statements[#statements + 1] = { HOLD, queue.released, since, queue.id } end
  if outbox.draft and not draft then statements[#statements + 1] = outbox.draft:ending() end
  if outbox.has_tally or not draft then
    statements[#statements + 1] = saving(outbox, outbox.dropped, not draft and outbox:total "count" or nil)
  end
  local stored, message, code = commit(outbox, statements)
  if not stored then return nil, message, code end
  if draft then draft.last, draft.count = sequence, draft.count + 1 end
  outbox.draft, outbox.has_tally, queue.since = draft, not draft, since or queue.since
  return true
end

---@param outbox m2m.Outbox
---@param last? integer the tally's sequence number
---@param gone? integer
function commits.check_tally(outbox, last, gone)
  outbox.sequence, outbox.has_tally = math.max(outbox.sequence, last or 0), gone ~= nil
  outbox.first_sequence = last or 0
  local missing = gone and outbox.sequence - gone - outbox:total "count" or 0
  if missing > 0 then
    log.warn("damage has taken %d records from the outbox '%s'", missing, outbox.name)
    outbox.dropped = outbox.dropped + missing
  end
  if missing ~= 0 then outbox:save() end
end

return commits
