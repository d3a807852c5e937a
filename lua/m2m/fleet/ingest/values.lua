-- Turns the Messages of an envelope into values, each with its whole path and its time.

local codec = require("m2m.core").bysant
local limits = require "m2m.fleet.limits"
local paths = require "m2m.tree.path"

local type = type

local values = {}

---The values of one path from one Message. They stay in the lists that they came in.
---@class m2m.FleetColumn
---@field path string
---@field times number[]
---@field values any[] as many as the times

local LAST_TIME = 1e10 -- in the year 2286; a time in milliseconds is far past it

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

---A timestamp that is odd, or that gives its time to nothing, is kept as a value.
---@param message m2m.Message
---@param now number
---@param into m2m.FleetColumn[]
local function add_message(message, now, into)
  local body = message.body
  local time_key = body.timestamp ~= nil and "timestamp" or "timestamps"
  local stamp = body[time_key]
  local rows, time = length_of(stamp), as_time(stamp)
  local one_time, is_used, times, odd = { time or now }, false, nil, nil
  if rows > 0 then times, odd = read_times(stamp, now) end
  for key, value in pairs(body) do
    if key ~= time_key then
      local is_paired = times ~= nil and length_of(value) == rows
      is_used = is_used or is_paired or time ~= nil
      into[#into + 1] = {
        path = paths.join(message.path, key), times = is_paired and times or one_time,
        values = is_paired and value or { value },
      }
    end
  end
  if stamp ~= nil and not is_used then odd = { stamp } end
  if not odd then return end
  times = {}
  for row = 1, #odd do times[row] = now end
  into[#into + 1] = { path = paths.join(message.path, time_key), times = times, values = odd }
end

---@param value any
---@return boolean
local function fits(value)
  if type(value) == "string" then return #value <= limits.VALUE_SIZE end
  local bytes = type(value) ~= "table" and "" or codec.encode(value)
  return bytes ~= nil and #bytes <= limits.VALUE_SIZE
end

---@param messages m2m.Message[] as `body.read` leaves them
---@param now number the time of those that have none
---@return m2m.FleetColumn[]?
---@return string? problem
function values.of(messages, now)
  local columns = {}
  for i = 1, #messages do add_message(messages[i], now, columns) end
  for i = 1, #columns do
    local list = columns[i].values
    for row = 1, #list do
      if type(list[row]) ~= "number" and not fits(list[row]) then
        return nil, ("the value of '%s' is over %d bytes"):format(columns[i].path, limits.VALUE_SIZE)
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
