-- The values that devices have sent. Each path of a device is a series, kept together in order of time.
--
-- A record's `history_size` is about what its history takes on the disk: ROW_SIZE for each value and each
-- path, the bytes of each value that is no number, and each path twice, for its index. It changes in the
-- same commit as the rows. schema.lua works it out in the same way for an older database.

local Appender = require "m2m.fleet.store.sqlite.appender"
local codec = require("m2m.core").bysant
local first = require("m2m.fleet.store.sqlite.database").first

---@class m2m.FleetValue
---@field path string
---@field time number
---@field value any

---A place in a series. Values of one time are told apart by their arrival.
---@alias m2m.HistoryKey {time: number, arrival: integer}

---@class m2m.StoredHistory
---@field uncommitted integer values
---@field private database m2m.FleetDatabase
---@field private devices m2m.StoredDevices
---@field private series table<integer, table<string, integer>> by device and path
---@field private series_held integer
---@field private appender m2m.HistoryAppender
local History = {}
History.__index = History

local MAX_SERIES_HELD = 500000
local ROW_SIZE = 32
local TRUE, FALSE, NULL = codec.encode(true), codec.encode(false), codec.encode(codec.null)
local LAST_ARRIVAL = Appender.LAST_ARRIVAL
local VALUE = "coalesce(value, (SELECT bytes FROM large_values WHERE large_values.id = arrival))"

---@param database m2m.FleetDatabase
---@param devices m2m.StoredDevices
---@return m2m.StoredHistory
function History.new(database, devices)
  local self = setmetatable({ database = database, devices = devices, uncommitted = 0 }, History)
  self:forget_all()
  return self
end

function History:forget_all()
  self.series, self.series_held, self.appender = {}, 0, Appender.new(self.database)
end

function History:flush()
  self.appender:flush()
  self.uncommitted = 0
end

---@param stored number|string
---@return any value
local function unpack(stored)
  if type(stored) == "number" then return stored end
  return (codec.decode(stored, 1))
end

---@private
---@param device integer
---@param path string
---@return integer? series
function History:find_series(device, path)
  local known = self.series[device]
  if known and known[path] then return known[path] end
  local id = first(self.database:peek("SELECT id FROM series WHERE device = ? AND path = ?", device, path))
  if not id then return nil end
  if self.series_held >= MAX_SERIES_HELD then self.series, self.series_held = {}, 0 end
  self.series[device] = self.series[device] or {}
  -- A long path counts for more, so that the memory is bounded too.
  self.series[device][path], self.series_held = id, self.series_held + 1 + #path // 64
  return id
end

---@param device integer
---@param path string
---@return boolean
function History:has_path(device, path)
  local known = self.series[device]
  return (known and known[path] or self:find_series(device, path)) ~= nil
end

---@param device integer
---@return integer
function History:count_paths(device)
  return first(self.database:peek("SELECT count(*) FROM series WHERE device = ?", device)) or 0
end

---@param record m2m.FleetRecord that is being edited
---@param columns m2m.FleetColumn[]
---@return integer count of their values
---@return integer bytes of their new paths, and of those that are no number
function History:append(record, columns)
  local database, appender, device = self.database, self.appender, record.id
  local count, path_bytes, packed_before = 0, 0, appender.packed
  local known = self.series[device]
  database:join()
  for i = 1, #columns do
    local column = columns[i]
    local series = known and known[column.path] or self:find_series(device, column.path)
    if not series then
      series = first(
        database:write("INSERT INTO series (device, path) VALUES (?, ?) RETURNING id", device, column.path))
      path_bytes = path_bytes + ROW_SIZE + 2 * #column.path
    end
    appender:add(series, column.times, column.values)
    count = count + #column.times
  end
  local bytes = path_bytes + appender.packed - packed_before
  self.uncommitted = self.uncommitted + count
  record.history_size = (record.history_size or 0) + ROW_SIZE * count + bytes
  return count, bytes
end

---@private
---@param series integer
---@param size integer of values that were deleted from it
function History:release(series, size)
  local name = first(self.database:peek(
    "SELECT name FROM series JOIN devices ON devices.id = device WHERE series.id = ?", series))
  if not name then return end
  local record = self.devices:edit(name)
  record.history_size = math.max(0, (record.history_size or 0) - size)
end

local RAISE_FLOOR = ("UPDATE floors SET arrival = (%s)"):format(LAST_ARRIVAL)
local KEEP_ASIDE = ([[UPDATE series SET kept_time = ?2,
    kept_value = (SELECT %s FROM history WHERE series = ?1 AND time = ?2 AND arrival = ?3)
  WHERE id = ?1 AND coalesce(kept_time, ?2) <= ?2]]):format(VALUE)

---Deletes the oldest values of a series, and keeps the newest of them aside as its latest.
---@private
---@param series integer
---@param before number
---@param limit integer
---@return integer deleted
function History:trim(series, before, limit)
  local database = self.database
  self.appender:flush()
  local keys = database:peek([[SELECT time, arrival, length(bytes),
      CASE typeof(value) WHEN 'blob' THEN length(value) ELSE 0 END FROM history
      LEFT JOIN large_values ON value IS NULL AND id = arrival
    WHERE series = ? AND time < ? ORDER BY time, arrival LIMIT ?]], series, before, limit)
  local work, size, last, large = 0, 0, nil, {}
  for _, key in ipairs(keys) do
    if work >= limit then break end
    work, last, large[#large + 1] = work + 1 + (key[3] or 0) // 4096, key, key[3] and key[2]
    size = size + ROW_SIZE + (key[3] or key[4])
  end
  if not last then return 0 end
  database:write(RAISE_FLOOR)
  database:write(KEEP_ASIDE, series, last[1], last[2])
  for _, arrival in ipairs(large) do database:write("DELETE FROM large_values WHERE id = ?", arrival) end
  database:write("DELETE FROM history WHERE series = ? AND (time, arrival) <= (?, ?)",
    series, last[1], last[2])
  self:release(series, size)
  return work
end

---Does a slice of a sweep through all series.
---@param before number a time
---@param from integer 0, or what the last slice gave
---@param limit integer of work, in values
---@return integer? from nil once the sweep is over
function History:expire(before, from, limit)
  local rows = self.database:peek("SELECT id FROM series WHERE id >= ? ORDER BY id LIMIT 256", from)
  for _, row in ipairs(rows) do
    local work = self:trim(row[1], before, limit)
    limit = limit - work - (work > 0 and 8 or 0)
    if limit <= 0 then return row[1] end
  end
  return rows[1] and rows[#rows][1] + 1
end

---Deletes a slice of what a removed device has left.
---@param device integer
---@param limit integer of work, in values
---@return boolean is_done
function History:clear(device, limit)
  self.series[device] = nil
  while limit > 0 do
    local series = first(self.database:peek("SELECT id FROM series WHERE device = ? LIMIT 1", device))
    if not series then return true end
    local work = self:trim(series, math.huge, limit)
    if work < limit then self.database:write("DELETE FROM series WHERE id = ?", series) end
    limit = limit - work - 8
  end
  return false
end

---Synced.
---@param device integer
---@param path string
---@return integer? series
function History:series_of(device, path)
  return first(self.database:read("SELECT id FROM series WHERE device = ? AND path = ?", device, path))
end

---Synced.
---@param device integer
---@return boolean
function History:has_any(device)
  return self.database:read("SELECT 1 FROM series WHERE device = ? LIMIT 1", device)[1] ~= nil
end

---Synced.
---@param device integer
---@param series integer
---@return string? path
function History:path_of(device, series)
  return first(self.database:read("SELECT path FROM series WHERE id = ? AND device = ?", series, device))
end

---Synced.
---@param device integer
---@param from string
---@param limit integer
---@return {series: integer, path: string}[] paths in order, from that one on
function History:paths(device, from, limit)
  local rows = self.database:read(
    "SELECT id, path FROM series WHERE device = ? AND path >= ? ORDER BY path LIMIT ?", device, from, limit)
  for i, row in ipairs(rows) do rows[i] = { series = row[1], path = row[2] } end
  return rows
end

local NEWEST = ([[SELECT * FROM (SELECT time, %s, 1 FROM history
    WHERE series = ?1 AND time <= ?2 ORDER BY time DESC, arrival DESC LIMIT 1)
  UNION ALL SELECT kept_time, kept_value, 0 FROM series WHERE id = ?1 AND kept_time <= ?2
  ORDER BY 1 DESC, 3 DESC LIMIT 1]]):format(VALUE)

---Synced. It outlasts retention.
---@param series integer
---@param to number
---@return number? time of the newest value up to then
---@return any value
---@return integer? size as it is stored
function History:newest(series, to)
  local row = self.database:read(NEWEST, series, to)[1]
  if not row then return nil end
  return row[1], unpack(row[2]), type(row[2]) == "string" and #row[2] or 8
end

local RANGES = {
  asc = ([[SELECT time, arrival, %s FROM history WHERE series = ? AND (time, arrival) > (?, ?)
    AND time <= ? ORDER BY time, arrival LIMIT ?]]):format(VALUE),
  desc = ([[SELECT time, arrival, %s FROM history WHERE series = ? AND (time, arrival) < (?, ?)
    AND time >= ? ORDER BY time DESC, arrival DESC LIMIT ?]]):format(VALUE),
}

---Synced.
---@param series integer
---@param order "asc"|"desc"
---@param after m2m.HistoryKey
---@param last_time number
---@param limit integer
---@return {time: number, value: any}[] values fewer than the limit if they are large
---@return m2m.HistoryKey? last of them, if more follow
function History:range(series, order, after, last_time, limit)
  local rows = self.database:read(RANGES[order], series, after.time, after.arrival, last_time, limit + 1)
  local values = {}
  for i = 1, math.min(#rows, limit) do values[i] = { time = rows[i][1], value = unpack(rows[i][3]) } end
  local last = (rows.is_cut or #rows > limit) and rows[#values]
  return values, last and { time = last[1], arrival = last[2] } or nil
end

---Synced.
---@param series integer
---@return number? oldest time
---@return number? newest
function History:span(series)
  return table.unpack(self.database:read([[SELECT (SELECT min(time) FROM history WHERE series = ?1),
    (SELECT max(time) FROM history WHERE series = ?1)]], series)[1], 1, 2)
end

---@class m2m.HistorySummary
---@field bucket integer from 0
---@field count integer
---@field min number
---@field max number
---@field mean number
---@field gap? true a null follows one of its numbers, with no other number between

-- The rows of a slice that are null or have a number `n`. A boolean counts as 0 or 1.
local PLOTTED = [[(SELECT time, arrival, value, min(CAST((time - ?1) / ?2 AS INTEGER), ?3) AS bucket,
      CASE WHEN typeof(value) != 'blob' THEN value WHEN length(value) > 1 THEN NULL
        WHEN value = ?4 THEN 1 WHEN value = ?5 THEN 0 END AS n
    FROM history WHERE series = ?7 AND (time, arrival) > (?8, ?9) AND (time, arrival) <= (?10, ?11))
  WHERE n IS NOT NULL OR value = ?6]]
local SUMMARIES = ([[SELECT bucket, count(n), min(n), max(n), avg(n / ?12), count(*) FROM %s
  GROUP BY bucket ORDER BY bucket]]):format(PLOTTED)
local NULLS = ("SELECT bucket, n IS NULL FROM %s ORDER BY time, arrival"):format(PLOTTED)

---@param rows integer[][] of NULLS
---@return table<integer, true> gaps the bucket of the last number before each null; -1 if there is none
local function find_gaps(rows)
  local gaps, bucket = {}, -1
  for _, row in ipairs(rows) do
    if row[2] == 1 then gaps[bucket] = true else bucket = row[1] end
  end
  return gaps
end

---Synced. Sums up the numbers and booleans in a slice of a series.
---@param series integer
---@param after m2m.HistoryKey
---@param grid {from: number, to: number, width: number, buckets: integer}
---@param limit integer of values
---@return m2m.HistorySummary[] summaries of the buckets that have any
---@return m2m.HistoryKey? last of the slice, if more may follow
---@return true? starts_with_gap a null comes before the first of them
function History:summarize(series, after, grid, limit)
  local database = self.database
  local last = database:read([[SELECT time, arrival FROM history WHERE series = ?
      AND (time, arrival) > (?, ?) AND time <= ? ORDER BY time, arrival LIMIT 1 OFFSET ?]],
    series, after.time, after.arrival, grid.to, limit - 1)[1]
  local bound = last or { grid.to, math.maxinteger }
  -- No sum of the slice can then overflow, and a power of two leaves the digits as they are.
  local scale = 2 ^ math.ceil(math.log(limit, 2) + 1)
  local function read(sql, ...)
    return database:read(sql, grid.from, grid.width, grid.buckets - 1, TRUE, FALSE, NULL,
      series, after.time, after.arrival, bound[1], bound[2], ...)
  end
  local summaries, has_null = {}, false
  for _, row in ipairs(read(SUMMARIES, scale)) do
    has_null = has_null or row[6] > row[2]
    if row[2] > 0 then
      summaries[#summaries + 1] =
        { bucket = row[1], count = row[2], min = row[3], max = row[4], mean = row[5] * scale }
    end
  end
  local gaps = has_null and find_gaps(read(NULLS)) or {}
  for _, summary in ipairs(summaries) do summary.gap = gaps[summary.bucket] end
  return summaries, last and { time = last[1], arrival = last[2] }, gaps[-1]
end

local ARRIVALS = ([[SELECT arrival, name, path, time, %s FROM history
    CROSS JOIN series ON series.id = series CROSS JOIN devices ON devices.id = device
  WHERE arrival > ? ORDER BY arrival LIMIT ?]]):format(VALUE)

---Synced.
---@param after integer
---@param limit integer
---@return {cursor: integer, device: string, path: string, time: number, value: any}[] values
---@return integer? last arrival that was looked at, which may be of a removed device
function History:arrivals(after, limit)
  local rows, values = self.database:read(ARRIVALS, after, limit), {}
  for _, row in ipairs(rows) do
    values[#values + 1] = row[2]
      and { cursor = row[1], device = row[2], path = row[3], time = row[4], value = unpack(row[5]) }
  end
  return values, rows[1] and rows[#rows][1]
end

---Synced.
---@return integer
function History:last_arrival()
  return first(self.database:read(LAST_ARRIVAL))
end

return History
