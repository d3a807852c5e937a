-- Takes one request at a time to a device and waits for its answer, in the device's own form.

local Future = require "m2m.loop.future"
local Transaction = require "m2m.marathon.client.transaction"
local clock = require "m2m.loop.clock"
local codec = require("m2m.core").marathon
local frame = require "m2m.marathon.wire.frame"
local log = require "m2m.base.log"

---@class m2m.MarathonRequester
---@field address string
---@field timing m2m.MarathonTiming
---@field private channel? m2m.MarathonChannel nil once closed
---@field private password? string
---@field private minor_version 0|1
---@field private crc? boolean nil until the device's form is known
---@field private needs_crc? boolean in answers
---@field private turns table<m2m.Turn, true>
---@field private answer? m2m.Future of the latest request
local Requester = {}
Requester.__index = Requester

---@param channel m2m.MarathonChannel
---@param address string
---@param options m2m.MarathonClientOptions
---@return m2m.MarathonRequester
function Requester.new(channel, address, options)
  local self = setmetatable({
    channel = channel, address = address, password = options.password,
    needs_crc = options.crc == true, turns = setmetatable({}, { __mode = "k" }),
    minor_version = options.version == "1.0" and 0 or 1,
    timing = {
      timeout = options.timeout or 3, retries = options.retries or 3,
      max_interval = options.max_interval or math.max(30, options.timeout or 0),
    },
  }, Requester)
  if options.password then self.crc = true elseif options.crc ~= "auto" then self.crc = options.crc end
  return self
end

---@private
---@param command integer
---@param fields string[]
---@param crc boolean
---@return m2m.MarathonRequest
function Requester:new_request(command, fields, crc)
  local tns = self.channel:next_tns(command == frame.WRITE)
  return {
    bytes = codec.encode(self.minor_version, "R", tns, command, fields, crc, self.password), crc = crc,
    tns = tns, command = command, count = command == frame.WRITE and #fields // 2 or #fields,
  }
end

---@private
---@param requests m2m.MarathonRequest[]
---@param asked_at number
---@return m2m.MarathonFrame? answer with `crc`, and the `request` that it answers
---@return string? message
---@return string? code
function Requester:transact(requests, asked_at)
  local channel, answer, hint = self.channel, Future.new(), nil
  local transaction = Transaction.new(requests, self.timing, clock.now(), asked_at)
  self.answer, channel.route.expects_no_crc = answer, self.crc == false
  function channel.listener(bytes)
    local decoded, detail = codec.decode(bytes, self.password)
    local request = decoded and transaction:match(decoded)
    if request and self.needs_crc and not detail then decoded, detail = nil, "the answer has no CRC" end
    if not decoded then
      hint = detail
      return log.limited("marathon: dropped a frame from %s: %s", self.address, detail)
    end
    decoded.crc, decoded.request = detail, request
    if request then answer:resolve(decoded) end
  end
  for due in function() return transaction:poll(clock.now()) end do
    for _, request in ipairs(due) do hint = channel.route:send(request.bytes) or hint end
    local decoded, message, code = answer:wait(transaction.deadline - clock.now())
    if code ~= "timeout" then return decoded, message, code end
  end
  if channel.route.discard then channel.route:discard() end
  return nil, ("no answer from %s%s"):format(self.address, hint and " (" .. hint .. ")" or ""), "timeout"
end

---@private
---@param command integer
---@param fields string[]
---@param asked_at number
---@return m2m.MarathonFrame? answer
---@return string? message
---@return string? code
function Requester:ask_in_turn(command, fields, asked_at)
  if not self.channel then return nil, "the client is closed", "closed" end
  if self.crc ~= nil then return self:transact({ self:new_request(command, fields, self.crc) }, asked_at) end
  -- Only what has no effect may leave in two forms, so a ping finds the form for all else.
  local discovering = command == frame.DISCOVER
  local first, asked = discovering and command or frame.READ, discovering and fields or { "0" }
  local both = { self:new_request(first, asked, true), self:new_request(first, asked, false) }
  local answer, message, code = self:transact(both, asked_at)
  if not answer or discovering then return answer, message, code end
  self.crc, self.needs_crc = answer.request.crc, answer.request.crc and answer.crc
  return self:ask_in_turn(command, fields, asked_at)
end

---@param command integer
---@param fields string[]
---@return m2m.MarathonFrame? answer with the right number of fields, and `crc`
---@return string? message
---@return string? code
function Requester:ask(command, fields)
  Future.check_can_wait()
  local asked_at = clock.now()
  local turn <close> = self.channel and self.channel.lock:queue()
  if turn then self.turns[turn] = true end
  -- The wait in line counts too, so that nothing is sent long after it was asked for.
  if turn and turn:wait(self.timing.max_interval) == nil then
    return nil, ("not sent: %s is still busy with earlier requests"):format(self.address), "timeout"
  end
  return self:ask_in_turn(command, fields, asked_at)
end

function Requester:close()
  self.channel:release()
  self.channel = nil
  for turn in pairs(self.turns) do turn.begun:resolve(false) end
  if self.answer then self.answer:resolve(nil, "the client is closed", "closed") end
end

return Requester
