-- Moves the records that a server refuses to those that are set aside, and keeps those within their room.

local clock = require "m2m.loop.clock"
local read = require "m2m.uplink.outbox.read"

-- One that is damaged gets a checksum that is wrong.
local ADD = [[
  INSERT INTO set_aside (outbox, bytes, reason, time, clock, checksum)
  VALUES (?1, ?2, ?3, ?4, ?5, checksum(?1, ?2, ?5) + ?6)]]
local LIMIT_DIVISOR = 4
-- A record that is set aside is one row, which can take twice its size.
local WORST_GROWTH = 2
-- For the pages that it leaves and the pages that it fills, in the log and then in the database.
local ROOM_FOR_A_BATCH = 512 << 10

---@param outbox m2m.Outbox
---@return true? is_dropped
local function drop_oldest(outbox)
  return (outbox.aside:take_oldest(function(removal) return outbox:save({ removal }, 1) end))
end

---@param outbox m2m.Outbox
---@param reason string
---@param spans m2m.Span[]
---@return true?
---@return string? message
---@return string? code
local function move(outbox, reason, spans)
  local statements, records = {}, {}
  for _, span in ipairs(spans) do
    local is_read, message, code = read(span.queue, span.after, span.last, records)
    if not is_read then return nil, message, code end
    statements[#statements + 1] = span.queue:deleting(span.after, span.last)
  end
  -- The copies come last, so that they can have the pages that were freed.
  for _, record in ipairs(records) do
    statements[#statements + 1] = table.pack(ADD, outbox.id, record.bytes, reason, clock.wall(),
      record.clock, record.is_damaged and 1 or 0)
  end
  outbox.open_batch = nil
  return outbox:save(statements, 0, #records)
end

---@param outbox m2m.Outbox
---@param reason string
---@param spans m2m.Span[]
---@return true?
---@return string? message
---@return string? code
local function move_within_room(outbox, reason, spans)
  local aside, database, size = outbox.aside, outbox.database, 0
  local pages = database:value "PRAGMA page_count"
  local moved, message, code
  -- Even on a full disk they must hold up no others, so older ones give way.
  repeat
    moved, message, code = move(outbox, reason, spans)
  until code ~= "disk_full" or not drop_oldest(outbox)
  if not moved then return nil, message, code end
  for _, span in ipairs(spans) do
    span.queue:subtract(span)
    aside.count, aside.size = aside.count + span.count, aside.size + span.size
    outbox.undeliverable, size = outbox.undeliverable + span.count, size + span.size
  end
  -- If they went on to fill the room that the reserve has left, nothing could be deleted any more.
  local reserve = database:value "PRAGMA page_count" ~= pages and database.reserve
  local function lacks_room()
    if aside.size > outbox.settings.max_size // LIMIT_DIVISOR then return true end
    return reserve and not reserve:admits(WORST_GROWTH * size)
  end
  while aside.count > 1 and lacks_room() and drop_oldest(outbox) do end
  outbox:note_progress()
  return true
end

---@param outbox m2m.Outbox
---@param reason string
---@param spans m2m.Span[]
---@return true?
---@return string? message
---@return string? code
return function(outbox, reason, spans)
  local reserve = outbox.database.reserve
  if not reserve or reserve:free_space() >= ROOM_FOR_A_BATCH then
    return move_within_room(outbox, reason, spans)
  end
  for _, span in ipairs(spans) do
    local moved, message, code = move_within_room(outbox, reason, { span })
    if not moved then return nil, message, code end
  end
  return true
end
