-- Turns the Messages of an envelope into values, each with its whole path and its time.

local codec = require("m2m.core").bysant
local limits = require "m2m.fleet.limits"
local paths = require "m2m.tree.path"
local text = require "m2m.base.text"

local type = type

local values = {}

---The values of one path from one Message. They stay in the lists that they came in.
---@class m2m.FleetColumn
---@field path string
---@field times number[]
---@field values any[] as many as the times

local LAST_TIME = 1e10 -- in the year 2286; a time in milliseconds is far past it
local SHOWN_PATH = 120 -- bytes, which leave room for the cause in a reply
local MAX_JOINED, JOINED_SIZE = 4096, 128 -- paths that are remembered, and the bytes of each
local NONE = {}

-- Devices send the same few paths again and again, and a look-up costs far less than a join.
local joined, joined_count = {}, 0

---@param base string
---@param key any
---@return string path
local function join(base, key)
  local path = paths.join(base, key)
  if #path > JOINED_SIZE or type(key) ~= "string" then return path end
  if joined_count >= MAX_JOINED then joined, joined_count = {}, 0 end
  joined[base] = joined[base] or {}
  joined[base][key], joined_count = path, joined_count + 1
  return path
end

---@param time any
---@return number? time unless it is odd
local function as_time(time)
  return type(time) == "number" and time >= 0 and time < LAST_TIME and (math.tointeger(time) or time) or nil
end

---@param value any
---@return integer length 0 unless it is a list
local function length_of(value)
  return type(value) == "table" and codec.kind(value) == "list" and #value or 0
end

---@param stamps any[]
---@param now number
---@return number[] times with `now` for each that is odd
---@return any[]? odd
local function read_times(stamps, now)
  local times, odd = {}, nil
  for row = 1, #stamps do
    local time = as_time(stamps[row])
    times[row] = time or now
    if not time then
      odd = odd or {}
      odd[#odd + 1] = stamps[row]
    end
  end
  return times, odd
end

---@param path string
---@param list any[]
---@param now number
---@return m2m.FleetColumn
local function untimed(path, list, now)
  local times = {}
  for row = 1, #list do times[row] = now end
  return { path = path, times = times, values = list }
end

---A timestamp that is odd, or that gives its time to nothing, is kept as a value.
---@param message m2m.Message
---@param now number
---@param into m2m.FleetColumn[]
---@param has_bare_columns? boolean
local function add_message(message, now, into, has_bare_columns)
  local body = message.body
  local time_key = body.timestamp ~= nil and "timestamp" or "timestamps"
  local stamp = body[time_key]
  local rows = length_of(stamp)
  local time = as_time(rows == 1 and stamp[1] or stamp)
  local one_time, is_used, times, odd = { time or now }, false, nil, nil
  if rows > 0 then times, odd = read_times(stamp, now) end
  local known = joined[message.path] or NONE
  for key, value in pairs(body) do
    if has_bare_columns and stamp == nil and length_of(value) > 0 then
      into[#into + 1] = untimed(paths.join(message.path, key), value, now)
    elseif key ~= time_key then
      local is_paired = times ~= nil and length_of(value) == rows
      is_used = is_used or is_paired or time ~= nil
      into[#into + 1] = {
        path = known[key] or join(message.path, key), times = is_paired and times or one_time,
        values = is_paired and value or { value },
      }
    end
  end
  if stamp ~= nil and not is_used then odd = rows == 1 and stamp or { stamp } end
  if odd then into[#into + 1] = untimed(paths.join(message.path, time_key), odd, now) end
end

---@param path string
---@return string path short enough for a reason
function values.shown(path)
  return text.shorten(path, SHOWN_PATH)
end

---@param value any
---@return boolean
local function fits(value)
  if type(value) == "string" then return #value <= limits.VALUE_SIZE end
  local bytes = type(value) ~= "table" and "" or codec.encode(value)
  return bytes ~= nil and #bytes <= limits.VALUE_SIZE
end

values.fits = fits

---@param messages m2m.Message[] as `body.read` leaves them
---@param now number the time of those that have none
---@param has_bare_columns? boolean a list with no timestamp is several readings, as Mihini sends them
---@return m2m.FleetColumn[]
---@return string? problem if a value among them is too large
function values.of(messages, now, has_bare_columns)
  local columns = {}
  for i = 1, #messages do add_message(messages[i], now, columns, has_bare_columns) end
  for i = 1, #columns do
    local list = columns[i].values
    for row = 1, #list do
      if type(list[row]) ~= "number" and not fits(list[row]) then
        local path = values.shown(columns[i].path)
        return columns, ("the value of '%s' is over %d bytes"):format(path, limits.VALUE_SIZE)
      end
    end
  end
  return columns
end

---@param columns m2m.FleetColumn[]
---@return m2m.FleetValue[]
function values.one_by_one(columns)
  local list = {}
  for _, column in ipairs(columns) do
    for row, time in ipairs(column.times) do
      list[#list + 1] = { path = column.path, time = time, value = column.values[row] }
    end
  end
  return list
end

return values
