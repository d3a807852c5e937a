-- The records of an outbox: Messages and Responses, each a Bysant object as M3DA defines it. That is a
-- stored format, whichever driver sends them.

local bysant = require "m2m.bysant"
local check = require "m2m.base.check"
local codec = require("m2m.core").bysant
local paths = require "m2m.tree.path"

---@class m2m.Message
---@field path string|integer
---@field ticket? integer 0 asks for no Response
---@field body table
---@field device? string who sent it, on a server

---@class m2m.Response
---@field ticket integer
---@field status integer 0 for success
---@field data? string

local MESSAGE, RESPONSE = 1, 2
local MESSAGE_FIELDS = { ["1"] = "path", ["2"] = "ticket", ["3"] = "body" }
local OBJECT, EMPTY_MAP = codec.shape "object", bysant.map()

local records = {
  MESSAGE = MESSAGE, RESPONSE = RESPONSE,
  BATCH_ID = ">c8I4", -- an epoch and a count
  DEVICE_ID = check.expect("a string of 1 to 255 bytes", function(id)
    return type(id) == "string" and #id >= 1 and #id <= 255
  end),
}

---@param class integer
---@param fields any[]
---@return string? bytes
---@return string? problem
function records.encode_object(class, fields)
  return codec.encode(setmetatable({ class = class, fields = fields }, OBJECT))
end

---Lua's view of a table must not turn one that is empty, or has the keys 1 to n, into a list.
---@param map? table
---@return table
function records.as_map(map)
  if not map or next(map) == nil then return EMPTY_MAP end
  if map[1] == nil then return map end
  local copy = bysant.map()
  for key, value in pairs(map) do copy[key] = value end
  return copy
end

---@param message m2m.Message
---@return string? bytes
---@return string? problem
function records.encode_message(message)
  local bytes, problem =
    records.encode_object(MESSAGE, { message.path, message.ticket or 0, records.as_map(message.body) })
  return bytes, problem and (problem:gsub("^value%[(%d)%]", MESSAGE_FIELDS))
end

---@param response m2m.Response
---@return string? bytes
---@return string? problem
function records.encode_response(response)
  return records.encode_object(RESPONSE, { response.ticket, response.status, response.data })
end

---@param bytes string
---@param class integer
---@return any ... the object's fields; nothing if the bytes are anything else
local function fields_of(bytes, class)
  local object = codec.decode(bytes, 1)
  if getmetatable(object) == OBJECT and object.class == class then return table.unpack(object.fields) end
end

---@param bytes string
---@return m2m.Message? message nil if they are anything else
function records.decode_message(bytes)
  local path, ticket, body = fields_of(bytes, MESSAGE)
  if type(path) ~= "string" or math.type(ticket) ~= "integer" or type(body) ~= "table" then return nil end
  return { path = path, ticket = ticket, body = body }
end

---@param bytes string
---@return m2m.Response? response nil if they are anything else
function records.decode_response(bytes)
  local ticket, status, data = fields_of(bytes, RESPONSE)
  if not ticket then return nil end
  return { ticket = ticket, status = status, data = type(data) == "string" and data or nil }
end

---Tickets start at random, so that an end which has restarted is unlikely to repeat one.
---@param last? integer
---@param in_use table<integer, any>
---@return integer ticket from 1 to 2^31 - 1
function records.next_ticket(last, in_use)
  local ticket = last or require("m2m.loop.random").below(1 << 26)
  repeat ticket = ticket % 0x7fffffff + 1 until not in_use[ticket]
  return ticket
end

---@param response m2m.Response
---@return string|true|nil result its text, if it has any
---@return string? message
---@return string? code
function records.outcome(response)
  if response.status == 0 then return response.data or true end
  return nil, response.data or ("status " .. response.status), "refused"
end

---What is left of a limit on keys, and what has gone wrong with them.
---@class m2m.KeyBudget
---@field key_bytes integer nested maps repeat their keys, which could otherwise take any memory
---@field problem? string
---@field ambiguous? string|integer a key that is empty, or that two keys come to

---Turns nested maps into keys with dots.
---@param map table
---@param prefix? string
---@param into table
---@param budget m2m.KeyBudget
---@return table into
local function flatten(map, prefix, into, budget)
  for key, value in pairs(map) do
    if type(key) == "string" and key:find "[.[]" then
      key = tonumber(key:match "^%[(%d%d?%d?%d?)%]$" or "") or paths.canonical(key)
    end
    if prefix then key = paths.join(prefix, key) end
    local size = type(key) == "string" and #key or 0
    budget.key_bytes = budget.key_bytes - size
    if size > paths.MAX_SIZE or budget.key_bytes < 0 then budget.problem = "keys are too long" end
    if budget.problem then break end
    if type(value) == "table" and next(value) ~= nil and codec.kind(value) == "map" then
      flatten(value, paths.join("", key), into, budget)
    else
      if key == "" or into[key] ~= nil then budget.ambiguous = key end
      into[key] = value
    end
  end
  return into
end

records.flatten = flatten

---@param body table that we are about to send, with no cycle
---@return string? problem why its receiver would refuse it, or lose part of it
function records.find_problem(body)
  ---@type m2m.KeyBudget
  local budget = { key_bytes = math.maxinteger }
  flatten(body, nil, {}, budget)
  if budget.problem then return ("a key of 'body' is over %d bytes"):format(paths.MAX_SIZE) end
  if budget.ambiguous == "" then return "a key of 'body' is empty" end
  if budget.ambiguous then return ("two keys of 'body' both stand for '%s'"):format(budget.ambiguous) end
end

return records
