-- marathon.connect: reads and writes one device's variables, in as many requests as it takes.

local Channel = require "m2m.marathon.client.channel"
local Requester = require "m2m.marathon.client.requester"
local address = require "m2m.net.address"
local check = require "m2m.base.check"
local frame = require "m2m.marathon.wire.frame"
local parse_integer = require("m2m.core").number.parse_integer
local resources = require "m2m.loop.resources"
local types = require "m2m.tree.types"
local values = require "m2m.marathon.wire.values"

---@class m2m.MarathonClientOptions
---@field password? string
---@field crc? boolean|"auto"
---@field version? "1.0"|"1.1"
---@field timeout? number
---@field retries? integer
---@field max_interval? number
---@field max_frame? integer

---@class m2m.MarathonClient
---@field address string
---@field requester m2m.MarathonRequester
---@field private max_frame integer
local Client = { __name = "m2m.marathon.client" }
Client.__index = Client

Client.EXPECTED = check.instance(Client, "a client from marathon.connect")

local OPTIONS = {
  password = frame.PASSWORD, timeout = check.period, retries = check.integer(0, 255),
  max_interval = check.period, max_frame = frame.MAX_FRAME, version = frame.VERSION,
  crc = check.expect('true, false or "auto"', function(v) return v == "auto" or type(v) == "boolean" end),
}
-- The longest head, the most padding, the closing brace and the CRC.
local FRAME_OVERHEAD = #"{1.1:R:65535:2" + 7 + 3
local CROWDING_TEXT, LONGEST_NUMBER = 64, #":0:Do:-1.7976931348623157E+308"

---@param channel m2m.MarathonChannel
---@param name string
---@param options m2m.MarathonClientOptions
---@return m2m.MarathonClient
function Client.new(channel, name, options)
  return resources.add(setmetatable({
    address = name, requester = Requester.new(channel, name, options),
    max_frame = options.max_frame or frame.DEFAULT_MAX_FRAME,
  }, Client))
end

---@param where string
---@param options? m2m.MarathonClientOptions
---@return m2m.MarathonClient?
---@return string? message
---@return string? code
function Client.open(where, options)
  local device = address.check("marathon.connect", "address", where, frame.ADDRESSES)
  options = check.options("marathon.connect", options, OPTIONS)
  if options.password and options.crc == false then
    check.misuse "marathon.connect: 'crc' cannot be false with a password"
  end
  if not frame.check_binary("marathon.connect", device, options.password or options.crc == true) then
    options = setmetatable({ crc = false }, { __index = options })
  end
  local channel, message, code = Channel.open(device, options.password ~= nil)
  if not channel then return nil, message, code end
  return Client.new(channel, address.format(device), options)
end

---@private
---@param answer m2m.MarathonFrame
---@return boolean whether an element that failed may just have had no room in it
function Client:is_crowded(answer)
  local size, text_size = FRAME_OVERHEAD, 0
  for i, field in ipairs(answer.fields) do
    size = size + 1 + #field
    if answer.fields[i - 1] == "St" then text_size = text_size + #field end
  end
  return #answer.fields > 3 and (text_size >= CROWDING_TEXT or size + LONGEST_NUMBER > self.max_frame)
end

---Reads what one request can hold. What was crowded out of the answer is then asked for alone.
---@param indexes integer[] at most 10
---@param take fun(index: integer, reading: m2m.MarathonReading) gets each as soon as it is known
---@return true?
---@return string? message
---@return string? code
function Client:read_group(indexes, take)
  local texts, left_out = {}, {}
  for i, index in ipairs(indexes) do texts[i] = ("%d"):format(index) end
  local answer, message, code = self.requester:ask(frame.READ, texts)
  if not answer then return nil, message, code end
  for i, index in ipairs(indexes) do
    local reading = values.read_element(answer.fields, i)
    if reading.code == 2 and self:is_crowded(answer) then
      table.insert(left_out, index)
    else
      take(index, reading)
    end
  end
  for _, index in ipairs(left_out) do
    if not self:read_group({ index }, take) then take(index, { code = 2 }) end
  end
  return true
end

---@param indexes integer[]
---@return table<integer, m2m.Value>? values
---@return table<integer, integer>|string codes of those that failed, or the message
---@return string? code
function Client:read(indexes)
  check.argument("client:read", "indexes", indexes, check.list)
  for i = 1, #indexes do check.argument("client:read", "index", indexes[i], frame.INDEX) end
  local read, codes = {}, {}
  local function take(index, reading) read[index], codes[index] = reading.value, reading.code end
  for _, group in ipairs(frame.groups(indexes)) do
    local done, message, code = self:read_group(group, take)
    if not done then return nil, message, code end
  end
  return read, codes
end

---Cuts a write into requests, in order of index, before any is sent.
---@private
---@param changes table<integer, m2m.Value>
---@return string[][]? requests the fields of each
---@return string? message
---@return string? code
function Client:split(changes)
  local indexes, requests, room = {}, {}, 0
  for index in pairs(changes) do
    indexes[#indexes + 1] = check.argument("client:write", "index", index, frame.INDEX)
  end
  table.sort(indexes)
  for _, index in ipairs(indexes) do
    local value_type = types.of(changes[index])
      or check.misuse("client:write: index %d needs a boolean, a number or a string", index)
    local text, problem = values.format(changes[index], value_type)
    if not text then return nil, ("index %d: %s"):format(index, problem), "unsendable" end
    local size = #tostring(index) + #text + 2
    if size > room or #requests[#requests] == 2 * frame.MAX_ELEMENTS then
      requests[#requests + 1], room = {}, self.max_frame - FRAME_OVERHEAD
    end
    if size > room then
      return nil, ("index %d: the value does not fit a frame"):format(index), "too_large"
    end
    table.move({ tostring(index), text }, 1, 2, #requests[#requests] + 1, requests[#requests])
    room = room - size
  end
  return requests
end

---@param changes table<integer, m2m.Value>
---@return true?
---@return string? message
---@return string? code "refused" if the device took only some, or none
---@return table<integer, integer>? codes of those that it refused
function Client:write(changes)
  check.argument("client:write", "values", changes, check.table)
  local requests, message, failure = self:split(changes)
  if not requests then return nil, message, failure end
  local codes, complaints = {}, {}
  for _, request in ipairs(requests) do
    local answer
    answer, message, failure = self.requester:ask(frame.WRITE, request)
    if not answer then return nil, message, failure end
    for i, field in ipairs(answer.fields) do
      local index, code = parse_integer(request[2 * i - 1]), parse_integer(field) or 2
      if code ~= 0 then
        codes[index] = code
        complaints[#complaints + 1] = ("index %d: %s"):format(index, values.explain(code, true))
      end
    end
  end
  if not complaints[1] then return true end
  return nil, table.concat(complaints, "; "), "refused", codes
end

function Client:close()
  if resources.remove(self) then self.requester:close() end
end

Client.__close = Client.close
check.methods(Client, "client", "read write close")

return Client
