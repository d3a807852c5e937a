-- The times in a record that was pushed before the device's clock was set.

local Clocks = require "m2m.uplink.outbox.clocks"
local codec = require("m2m.core").bysant
local records = require "m2m.uplink.records"

local timestamps = {}

---@param time any
---@return boolean
local function is_early(time)
  return type(time) == "number" and time < Clocks.EARLIEST
end

---@param body table
---@return boolean
function timestamps.are_early(body)
  local time = body.timestamp or body.timestamps
  return is_early(type(time) == "table" and time[1] or time)
end

---@param record string an encoded Message
---@param correction integer
---@return string record
function timestamps.correct(record, correction)
  local message = records.decode_message(record)
  if not message then return record end
  local function corrected(time) return is_early(time) and time + correction or time end
  for _, key in ipairs { "timestamp", "timestamps" } do
    local times = message.body[key]
    message.body[key] = corrected(times)
    for i = 1, type(times) == "table" and codec.kind(times) == "list" and #times or 0 do
      times[i] = corrected(times[i])
    end
  end
  return records.encode_message(message) or record
end

return timestamps
