-- Turns an outbox's records into a payload. Rows with the same path and keys become one Message of
-- columns, and each column takes its smallest exact form.

local bysant = require "m2m.bysant"
local codec = require("m2m.core").bysant
local envelope = require "m2m.m3da.wire.envelope"
local flatten = require("m2m.uplink.records").flatten
local shortcuts = require "m2m.m3da.wire.shortcuts"

local columns = {}

---@param body table
---@return string? keys the same for rows with the same keys; nil unless this is a row
local function keys_of_row(body)
  local keys = {}
  for key, value in pairs(body) do
    if type(value) == "table" then return nil end
    keys[#keys + 1] = ("%q"):format(key)
  end
  table.sort(keys)
  return body.timestamp ~= nil and table.concat(keys, ",") or nil
end

---A row joins only the latest group of its path, so each path's records stay in order.
---@param records string[]
---@return (string|m2m.Message)[] items a Message has its `rows`; anything else stays as bytes
local function group(records)
  local items, latest = {}, {}
  for position, record in ipairs(records) do
    local message = envelope.decode_message(record)
    if message then
      local path, ticket, body = message.path, message.ticket, message.body
      local keys = ticket == 0 and keys_of_row(body)
      if not (keys and latest[path] and latest[path].keys == keys) then
        latest[path] = { path = path, ticket = ticket, keys = keys, rows = {}, positions = {} }
        items[#items + 1] = latest[path]
      end
      table.insert(latest[path].rows, body)
      table.insert(latest[path].positions, position)
    else
      items[#items + 1] = record
    end
  end
  return items
end

---@param list any[]
---@param compact boolean
---@return table
local function smallest(list, compact)
  local numbers = codec.column(list, compact)
  if numbers then return numbers end
  local typed = bysant.list(table.move(list, 1, #list, 1, {}), "uis")
  local typed_bytes = codec.encode(typed)
  return typed_bytes and #typed_bytes < #codec.encode(list) and typed or list
end

---Section 2.2.2.1 forbids nested maps. A receiver flattens them, so it sees the same.
---@param row table
---@return table
local function without_maps(row)
  for _, value in pairs(row) do
    if type(value) == "table" and bysant.type(value) == "map" then
      return flatten(row, nil, {}, { key_bytes = math.maxinteger })
    end
  end
  return row
end

---@param rows table[]
---@param compact boolean
---@return table body
local function body_of(rows, compact)
  local body = bysant.map()
  for key, value in pairs(without_maps(rows[1])) do
    if rows[2] then
      value = {}
      for i, row in ipairs(rows) do value[i] = row[key] end
    end
    body[key] = bysant.type(value) == "list" and smallest(value, compact) or value
  end
  return body
end

---@param records string[] encoded Messages and Responses
---@param compact boolean may use forms that Sierra Wireless's server cannot read
---@param map? m2m.ShortcutMap
---@return string payload
---@return integer[][] origins for each Message, the positions of its rows among the records
function columns.pack(records, compact, map)
  local items, origins = group(records), {}
  for i, item in ipairs(items) do
    if type(item) == "table" then
      item.body, origins[#origins + 1] = body_of(item.rows, compact), item.positions
      -- An empty path is forbidden too, and a receiver drops the dot (section 3.2).
      if item.path == "" then item.path = "." end
      if map then
        item.path = map.numbers.paths[item.path] or item.path
        item.body = shortcuts.shorten_keys(item.body, map.numbers.keys)
      end
      items[i] = assert(envelope.encode_message(item))
    end
  end
  return table.concat(items), origins
end

---@param message m2m.Message with a flat body
---@return integer? count of rows, if every value is a list as long as the timestamps
local function count_rows(message)
  local times = message.body.timestamp or message.body.timestamps
  if message.ticket ~= 0 or bysant.type(times) ~= "list" or #times == 0 then return nil end
  for _, column in pairs(message.body) do
    if bysant.type(column) ~= "list" or #column ~= #times then return nil end
  end
  return #times
end

---@param messages m2m.Message[]
---@param allowance integer of rows to make; columns past it are left as they are
---@return m2m.Message[] messages with one for each row
function columns.to_rows(messages, allowance)
  local split = {}
  for _, message in ipairs(messages) do
    local count = count_rows(message)
    count = count and count <= allowance and count or 0
    allowance = allowance - count
    if count == 0 then split[#split + 1] = message end
    for i = 1, count do
      local body = {}
      for key, column in pairs(message.body) do body[key] = column[i] end
      split[#split + 1] = { device = message.device, path = message.path, ticket = 0, body = body }
    end
  end
  return split
end

return columns
