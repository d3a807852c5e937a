-- Finds the records that cost a batch its status 400, so that its device need not search for them.
-- It loads at the first refusal.

local body = require "m2m.m3da.wire.body"
local codec = require("m2m.core").bysant
local columns = require "m2m.m3da.wire.columns"
local records = require "m2m.uplink.records"
local text = require "m2m.base.text"

---Says why a store would refuse a Message, if those that it has passed so far were stored.
---@alias m2m.MessageScreen fun(message: m2m.Message): string?

local refused = {}

local PAIR, LAST = ">I2I2", 0xffff
local MAX_PAIRS, REASON_SIZE = 16384, 200
local MAX_SEARCHED = 1 << 20 -- bytes of a payload that could not be read whole
local GREATEST_DEPTH = 1000
local MESSAGE_OPCODE = 0x60 + records.MESSAGE

---A device packs many records into one Message, and fewer of them might pass.
---@param alone m2m.Envelope with one Message, which `body.read` has refused
---@param limits m2m.M3daLimits
---@return boolean whether that has columns, and only too many values
local function has_too_many_rows(alone, limits)
  alone.is_put_off = true -- so that no vector is expanded
  local roomy = { max_size = limits.max_size, max_depth = limits.max_depth, max_values = MAX_SEARCHED }
  return not body.read(alone, roomy, true) and type(alone.messages[1].body.timestamp) == "table"
end

---Reads each Message alone. All of them share twice an envelope's limits, which bounds the work.
---@param opened m2m.Envelope
---@param limits m2m.M3daLimits
---@param keeps_lists boolean
---@return (m2m.Message|string|false)[] messages or why one cannot be read; false if no row is to blame
---@return integer[] counts of the values in each
local function read_each(opened, limits, keeps_lists)
  local payload, list, counts, position = opened.payload or "", {}, {}, 1
  local values, key_bytes = 2 * limits.max_values, 2 * limits.max_size
  if #payload > math.min(MAX_SEARCHED, limits.max_size) then return list, counts end
  while position <= #payload and values > 0 and key_bytes > 0 do
    local is_message = payload:byte(position) == MESSAGE_OPCODE
    local _, following, code = codec.decode(payload, position, nil, GREATEST_DEPTH, MAX_SEARCHED)
    if type(following) ~= "number" then
      if is_message and code == "limit" then list[#list + 1] = "it is nested too deeply" end
      break
    end
    if is_message then
      ---@type m2m.Envelope
      local alone = { header = {}, footer = {}, shortcuts = opened.shortcuts }
      alone.payload = payload:sub(position, following - 1)
      local status, problem = body.read(alone, limits, keeps_lists)
      if status == 451 then break end
      list[#list + 1] = problem and (problem:gsub(" at byte %d+ of the payload$", "")) or alone.messages[1]
      counts[#list] = alone.value_count
      values = values - (alone.value_count or 0)
      if problem and has_too_many_rows(alone, limits) then list[#list] = false end
      key_bytes = key_bytes - (alone.key_bytes or 0)
    end
    position = following
  end
  return list, counts
end

---@param opened m2m.Envelope with no `batch`, that `body.read` has refused
---@param limits m2m.M3daLimits
---@return m2m.Message[] messages that are good, as far as they stay within `max_values` together
function refused.readable(opened, limits)
  local list, counts = read_each(opened, limits, false)
  local good, room = {}, limits.max_values
  for i, message in ipairs(list) do
    if type(message) == "table" and counts[i] <= room then
      good[#good + 1], room = message, room - counts[i]
    end
  end
  return good
end

---@param message m2m.Message
---@param screen m2m.MessageScreen
---@return integer[] rows at fault; 0 stands for all
---@return string? reason for the first
local function find_rows(message, screen)
  local problem = screen(message)
  if not problem then return {} end
  local rows, bad, reason = columns.to_rows({ message }, LAST), {}, nil
  for row = 1, rows[2] and #rows or 0 do
    local found = screen(rows[row])
    if found then bad[#bad + 1], reason = row, reason or found end
  end
  return bad[1] and #bad < #rows and bad or { 0 }, reason or problem
end

---@param opened m2m.Envelope
---@param limits m2m.M3daLimits
---@param is_read boolean whether `body.read` has passed it
---@param screen? m2m.MessageScreen
---@return string? refused for that header; nil if no record is to blame
---@return string? reason
function refused.find(opened, limits, is_read, screen)
  local list, first = {}, nil
  for index, message in ipairs(is_read and opened.messages or read_each(opened, limits, true)) do
    if index > LAST or #list >= MAX_PAIRS then break end
    local rows, reason = {}, nil
    if type(message) == "string" then
      rows, reason = { 0 }, message
    elseif message and screen then
      rows, reason = find_rows(message, screen)
    end
    for _, row in ipairs(rows) do list[#list + 1] = PAIR:pack(index, row) end
    first = first or reason
  end
  if not first then return nil end
  return table.concat(list, "", 1, math.min(#list, MAX_PAIRS)), text.shorten(first, REASON_SIZE)
end

return refused
