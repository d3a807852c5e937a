-- Turns the Messages of an envelope into values, each with its whole path and its time.

local codec = require("m2m.core").bysant
local limits = require "m2m.fleet.limits"
local paths = require "m2m.tree.path"

local values = {}

local LAST_TIME = 1e10 -- in the year 2286; a time in milliseconds is far past it

---@param time any
---@return number? time unless it is odd
local function as_time(time)
  if type(time) ~= "number" or not (time >= 0 and time < LAST_TIME) then return nil end
  return math.tointeger(time) or time
end

---@param value any
---@return boolean
local function is_list(value)
  return type(value) == "table" and codec.kind(value) == "list"
end

---A timestamp that is odd, or that gives its time to nothing, is kept as a value.
---@param message m2m.Message
---@param now number
---@param into m2m.FleetValue[]
local function add_message(message, now, into)
  local body, count = message.body, #into
  local time_key = body.timestamp ~= nil and "timestamp" or "timestamps"
  local stamp = body[time_key]
  local rows, time = is_list(stamp) and #stamp or 0, as_time(stamp)
  local is_used, times = false, {}
  for row = 1, rows do times[row] = as_time(stamp[row]) or false end
  for key, value in pairs(body) do
    if key ~= time_key then
      local path = paths.join(message.path, key)
      if rows > 0 and is_list(value) and #value == rows then
        for row = 1, rows do
          into[count + row] = { path = path, time = times[row] or now, value = value[row] }
        end
        count, is_used = count + rows, true
      else
        count, is_used = count + 1, is_used or time ~= nil
        into[count] = { path = path, time = time or now, value = value }
      end
    end
  end
  if stamp == nil then return end
  local function keep(value)
    into[#into + 1] = { path = paths.join(message.path, time_key), time = now, value = value }
  end
  if not is_used then return keep(stamp) end
  for row = 1, rows do
    if not times[row] then keep(stamp[row]) end
  end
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
---@return m2m.FleetValue[]?
---@return string? problem
function values.of(messages, now)
  local found = {}
  for _, message in ipairs(messages) do add_message(message, now, found) end
  for i = 1, #found do
    local value = found[i].value
    if type(value) ~= "number" and not fits(value) then
      return nil, ("the value of '%s' is over %d bytes"):format(found[i].path, limits.VALUE_SIZE)
    end
  end
  return found
end

return values
