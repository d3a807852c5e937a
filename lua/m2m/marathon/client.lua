-- marathon.connect: reads and writes one device's variables, one request at a time.

local Future = require "m2m.loop.future"
local Lock = require "m2m.loop.lock"
local Socket = require "m2m.net.datagram"
local Transaction = require "m2m.marathon.transaction"
local address = require "m2m.net.address"
local check = require "m2m.check"
local clock = require "m2m.loop.clock"
local core = require "m2m.core"
local frame = require "m2m.marathon.frame"
local log = require "m2m.log"
local random = require "m2m.loop.random"
local resources = require "m2m.loop.resources"
local types = require "m2m.tree.types"
local values = require "m2m.marathon.values"

local codec, parse_integer = core.marathon, core.number.parse_integer

---@class m2m.MarathonClientOptions
---@field password? string
---@field crc? boolean|"auto"
---@field timeout? number
---@field retries? integer
---@field max_interval? number
---@field max_frame? integer

---@class m2m.MarathonClient
---@field address string
---@field private socket? m2m.DatagramSocket nil once closed
---@field private password? string
---@field private crc? boolean nil until the device's form is known
---@field private timing m2m.MarathonTiming
---@field private max_frame integer
---@field private tns integer
---@field private lock m2m.Lock
---@field private transaction? m2m.MarathonTransaction the latest
---@field private answer? m2m.Future its answer
local Client = { __name = "m2m.marathon.client" }
Client.__index = Client

local OPTIONS = {
  password = frame.PASSWORD, timeout = check.period, retries = check.integer(0, 255),
  max_interval = check.period, max_frame = frame.MAX_FRAME,
  crc = check.expect('true, false or "auto"', function(v) return v == "auto" or type(v) == "boolean" end),
}
-- The longest head, the most padding, the closing brace and the CRC.
local FRAME_OVERHEAD = #"{1.1:R:65535:2" + 7 + 3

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
  local self = setmetatable({
    address = address.format(device), password = options.password, lock = Lock.new(),
    max_frame = options.max_frame or frame.DEFAULT_MAX_FRAME, tns = random.below(0x10000),
    timing = {
      timeout = options.timeout or 3, retries = options.retries or 3,
      max_interval = options.max_interval or math.max(30, options.timeout or 0),
    },
  }, Client)
  if options.password then self.crc = true elseif options.crc ~= "auto" then self.crc = options.crc end
  local socket, message, code = Socket.connect(device, function(bytes) self:receive(bytes) end)
  if not socket then return nil, message, code end
  self.socket = socket
  return resources.add(self)
end

---@private
---@param bytes string
function Client:receive(bytes)
  local answer, problem = codec.decode(bytes, self.password)
  if not answer then
    self.socket.last_problem = problem
    return log.limited("marathon: dropped a frame from %s: %s", self.address, problem)
  end
  local request = self.transaction and self.transaction:match(answer)
  if request then self.answer:resolve(answer.fields, request) end
end

---@private
---@param command integer
---@param fields string[]
---@param crc boolean
---@return m2m.MarathonRequest
function Client:new_request(command, fields, crc)
  self.tns = (self.tns + 1) % 0x10000
  return {
    bytes = codec.encode(1, "R", self.tns, command, fields, crc, self.password), crc = crc,
    tns = self.tns, command = command, count = command == frame.WRITE and #fields // 2 or #fields,
  }
end

---@private
---@param requests m2m.MarathonRequest[]
---@return string[]? fields
---@return m2m.MarathonRequest|string request that was answered, or the message
---@return string? code
function Client:transact(requests)
  local socket, transaction = self.socket, Transaction.new(requests, self.timing, clock.now())
  if not socket then return nil, "the client is closed", "closed" end
  self.transaction, self.answer, socket.last_problem = transaction, Future.new(), nil
  for due in function() return transaction:poll(clock.now()) end do
    for _, request in ipairs(due) do socket:send(request.bytes) end
    local fields, request, code = self.answer:wait(transaction.deadline - clock.now())
    if code ~= "timeout" then return fields, request, code end
  end
  local hint = socket.last_problem and (" (%s)"):format(socket.last_problem) or ""
  return nil, ("no answer from %s%s"):format(self.address, hint), "timeout"
end

---@private
---@param command integer
---@param fields string[]
---@return string[]? fields of the answer
---@return any message
---@return string? code
function Client:ask(command, fields)
  Future.check_can_wait()
  local turn <close> = self.lock:queue()
  turn:wait()
  if self.crc == nil then
    -- A ping finds the device's form, so that no write ever leaves in two.
    local answered, request, code = self:transact {
      self:new_request(frame.READ, { "0" }, true), self:new_request(frame.READ, { "0" }, false),
    }
    if not answered then return nil, request, code end
    self.crc = request.crc
  end
  return self:transact { self:new_request(command, fields, self.crc) }
end

---@param indexes integer[]
---@return table<integer, m2m.Value>? values
---@return table<integer, integer>|string codes of those that failed, or the message
---@return string? code
function Client:read(indexes)
  check.argument("client:read", "indexes", indexes, check.table)
  local texts, read, codes = {}, {}, {}
  for i = 1, #indexes do
    texts[i] = ("%d"):format(check.argument("client:read", "index", indexes[i], frame.INDEX))
  end
  for first = 1, #texts, frame.MAX_ELEMENTS do
    local last = math.min(first + frame.MAX_ELEMENTS - 1, #texts)
    local fields, message, failure = self:ask(frame.READ, table.move(texts, first, last, 1, {}))
    if not fields then return nil, message, failure end
    for i = 0, last - first do
      local index, code = indexes[first + i], parse_integer(fields[3 * i + 1])
      if code == 0 then read[index] = values.parse(fields[3 * i + 2], fields[3 * i + 3]) end
      if read[index] == nil then codes[index] = code ~= 0 and code or 2 end
    end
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
    local fields
    fields, message, failure = self:ask(frame.WRITE, request)
    if not fields then return nil, message, failure end
    for i, field in ipairs(fields) do
      local index, code = parse_integer(request[2 * i - 1]), parse_integer(field) or 2
      if code ~= 0 then
        codes[index], complaints[#complaints + 1] = code, values.explain(index, code, true)
      end
    end
  end
  if not complaints[1] then return true end
  return nil, table.concat(complaints, "; "), "refused", codes
end

function Client:close()
  if not resources.remove(self) then return end
  self.socket:close()
  self.socket = nil
  if self.answer then self.answer:resolve(nil, "the client is closed", "closed") end
end

Client.__close = Client.close

return Client
