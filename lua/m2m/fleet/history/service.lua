-- The service's methods for reading what devices have sent. A page may be shorter than its limit, if
-- its values are large: only a missing `next` marks the end.

local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local limits = require "m2m.fleet.limits"
local paging = require "m2m.fleet.paging"
local refusal = require "m2m.fleet.refusal"
local text = require "m2m.base.text"

---@class m2m.Fleet
local Fleet = {}

local A_DAY = 86400
local PATHS_PER_SLICE, VALUES_PER_SLICE = 200, 2000
local CURSOR = ">d i8"

local TIME = check.expect("a time in seconds", function(time)
  return type(time) == "number" and time - time == 0
end)
local DOWNSAMPLE = { from = TIME, to = TIME, buckets = check.integer(1, limits.BUCKETS) }
local read_latest_options = paging.options { prefix = check.string }
local read_history_options = paging.options { from = TIME, to = TIME, order = check.one_of("asc", "desc") }

---A time that is far ahead must not stay the latest for years, so it counts only if there is no other.
---@param history m2m.StoredHistory
---@param series integer
---@return number? time
---@return any value
---@return integer? size
local function newest(history, series)
  local time, value, size = history:newest(series, clock.wall() + A_DAY)
  if time then return time, value, size end
  return history:newest(series, math.huge)
end

---@param id string
---@param options? {prefix?: string, after?: string, limit?: integer} `prefix` is any start of a path
---@return m2m.FleetValue[] values the newest by time of each path, in the order of the paths
---@return string? next
function Fleet:latest(id, options)
  local wanted, limit = read_latest_options(options)
  local history, device, prefix = self.store.history, self:read_record(id).id, wanted.prefix or ""
  local last = paging.integer(wanted.after)
  local from = last and paging.must(history:path_of(device, last)) .. "\0" or prefix
  local found, bytes, breathe = {}, 0, paging.breather()
  repeat
    local paths = history:paths(device, from, math.min(limit + 1, PATHS_PER_SLICE))
    for _, entry in ipairs(paths) do
      if entry.path:sub(1, #prefix) ~= prefix then return found end
      if found[limit] or bytes > limits.PAGE_SIZE then return found, tostring(last) end
      local time, value, size = newest(history, entry.series)
      found[#found + 1] = time and { path = entry.path, time = time, value = value }
      from, last, bytes = entry.path .. "\0", entry.series, bytes + (size or 0)
    end
    breathe()
  until not paths[1]
  return found
end

---@param fleet m2m.Fleet
---@param id string
---@param path string
---@param range {from: number?, to: number?}
---@return integer? series nil if the device has never sent that path
local function series_of(fleet, id, path, range)
  if range.from and range.to and range.from > range.to then
    refusal.raise("invalid", "'from' is after 'to'")
  end
  return fleet.store.history:series_of(fleet:read_record(id).id, refusal.unless("path", path, check.string))
end

---@param cursor string
---@return m2m.HistoryKey
local function to_key(cursor)
  local bytes = paging.bytes(cursor)
  local time, arrival = CURSOR:unpack(paging.must(#bytes == CURSOR:packsize() and bytes))
  return paging.must(TIME.test(time) and { time = time, arrival = arrival })
end

---Both ends of the range are in it. Values of one time are in the order of their arrival.
---@param id string
---@param path string
---@param options? {from?: number, to?: number, order?: "asc"|"desc", after?: string, limit?: integer}
---@return {time: number, value: any}[] values none for a path that the device has never sent
---@return string? next
function Fleet:history(id, path, options)
  local wanted, limit = read_history_options(options)
  local order, from, to = wanted.order or "asc", wanted.from or -math.huge, wanted.to or math.huge
  local after = wanted.after and to_key(wanted.after)
  if not after or after.time < from and order == "asc" or after.time > to and order == "desc" then
    after = order == "asc" and { time = from, arrival = 0 } or { time = to, arrival = math.maxinteger }
  end
  local series = series_of(self, id, path, wanted)
  if not series then return {} end
  local values, last = self.store.history:range(series, order, after, order == "asc" and to or from, limit)
  return values, last and text.hex(CURSOR:pack(last.time, last.arrival))
end

---@param buckets table[]
---@param part table the summary of some values, none of them in an earlier bucket than the last
---@param time number at which its bucket starts
local function merge(buckets, part, time)
  local last = buckets[#buckets]
  if not last or last.time ~= time then
    last = { time = time, count = 0, min = part.min, max = part.max, mean = 0 }
    buckets[#buckets + 1] = last
  end
  local count = last.count + part.count
  local mean = last.mean * (last.count / count) + part.mean * (part.count / count)
  last.count, last.min, last.max = count, math.min(last.min, part.min), math.max(last.max, part.max)
  last.mean = math.min(math.max(mean, last.min), last.max) + 0.0 -- rounding may have taken it past either
  last.gap = last.gap or part.gap
end

---Cuts a range, by default all there is, into equal buckets. Finite numbers count, and booleans as 0 or 1.
---@param id string
---@param path string
---@param options? {from?: number, to?: number, buckets?: integer}
---@return {time: number, count: integer, min: number, max: number, mean: number, gap: true?}[] buckets that
---are not empty; `time` is the start of each, and `gap` says that a null follows one of its values
function Fleet:downsample(id, path, options)
  local wanted, history = refusal.options(options, DOWNSAMPLE), self.store.history
  local series, buckets, breathe = series_of(self, id, path, wanted), {}, paging.breather()
  local oldest, latest = history:span(series)
  if not oldest then return buckets end
  local grid = { from = wanted.from or oldest, to = wanted.to or latest, buckets = wanted.buckets or 100 }
  grid.buckets = math.tointeger(grid.buckets)
  grid.width = math.max((grid.to + 0.0 - grid.from) / grid.buckets, 1e-6)
  if grid.width == math.huge then refusal.raise("invalid", "the range is too wide") end
  local after = { time = grid.from, arrival = 0 }
  while after do
    local parts, starts_with_gap
    parts, after, starts_with_gap = history:summarize(series, after, grid, VALUES_PER_SLICE)
    if starts_with_gap and buckets[1] then buckets[#buckets].gap = true end
    for _, part in ipairs(parts) do
      local time = grid.from + part.bucket * grid.width
      merge(buckets, part, math.tointeger(time) or time)
    end
    breathe()
  end
  return buckets
end

---@param after integer a cursor; 0 for the oldest that is kept
---@param limit? integer
---@return {cursor: integer, device: string, path: string, time: number, value: any}[] values in the order
---of their arrival. Only an empty list means that there are no more.
function Fleet:feed(after, limit)
  refusal.unless("after", after, paging.ID)
  limit = paging.limit(limit)
  local values, breathe = {}, paging.breather()
  while after and not values[1] do
    breathe()
    values, after = self.store.history:arrivals(after, limit)
  end
  return values
end

---@return integer cursor of the latest value
function Fleet:feed_end()
  return self.store.history:last_arrival()
end

---A bookmark is how far one reader of the feed has come.
---@param name string
---@return string? value nil, with no message, if it has never been set
function Fleet:bookmark(name)
  return self.store.notes:bookmark(refusal.unless("name", name, check.text))
end

---@param name string
---@param value string
---@return true
function Fleet:set_bookmark(name, value)
  refusal.unless("name", name, check.text)
  self.store.notes:set_bookmark(name, refusal.unless("value", value, check.string))
  self.store:sync()
  return true
end

---It first commits, so that no entry is behind or ahead of the events.
---@param after? string the name of the last entry of the page before
---@param limit integer
---@return m2m.UnpublishedEntry[] entries that the bridge owes its broker
function Fleet:unpublished(after, limit)
  self.store:commit()
  return self.store.unpublished:page(after, limit)
end

---It does not wait: if this is lost, the entry is only published again.
---@param entry {command: integer?, device: string?, state: string}
---@return true
function Fleet:mark_published(entry)
  self.store.unpublished:delete(entry)
  return true
end

return Fleet
