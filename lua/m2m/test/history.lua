-- The records of a simulation: those that its uplinks have stored, and those that its server has.

local RecordList = require "m2m.test.record_list"
local RecordingServer = require "m2m.test.uplink"
local bysant = require "m2m.bysant"
local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local paths = require "m2m.tree.path"
local records = require "m2m.uplink.records"

---@class m2m.SimulatedHistory
---@field server m2m.RecordingServer
---@field stored m2m.SimulatedRecords
---@field private arrived m2m.SimulatedRecords all but those that the server still holds
---@field private skipped_at? number when records last went past the database
---@field private skips integer how many did so then
local History = {}
History.__index = History

-- A burst or a large record could fill a small outbox, so those take the whole way.
local MAX_SKIPS, MAX_SKIPPED_SIZE = 4, 200

---A record that would leave at once need not go into SQLite and out again, which is most of its cost.
---@private
---@param outbox m2m.Outbox
---@param policy string
---@param size integer
---@return boolean
function History:may_skip_database(outbox, policy, size)
  if self.server.is_away or size > MAX_SKIPPED_SIZE or outbox.settings.delays[policy] then return false end
  if not outbox.on_change or outbox:total "count" > 0 then return false end
  local now = clock.now()
  self.skipped_at, self.skips = now, now == self.skipped_at and self.skips + 1 or 1
  return self.skips <= MAX_SKIPS
end

---An outbox is given bytes that have just been encoded, so those need no decoding.
---@return fun(bytes: string): m2m.Message? whose body may still change
local function remember_encoding()
  local encode, latest, latest_bytes = records.encode_message, nil, nil
  rawset(records, "encode_message", function(message)
    local bytes, problem = encode(message)
    latest, latest_bytes = message, bytes
    return bytes, problem
  end)
  return function(bytes)
    if bytes == latest_bytes then return latest end
    return records.decode_message(bytes)
  end
end

---The class is the simulation's own copy, so no other outbox is changed.
---@private
function History:watch_outboxes()
  local Outbox = require "m2m.uplink.outbox"
  local append, message_of = Outbox.append, remember_encoding()
  rawset(Outbox, "append", function(outbox, policy, bytes, ...)
    local message = message_of(bytes)
    if message and (message.ticket or 0) == 0 and self:may_skip_database(outbox, policy, #bytes) then
      outbox.accepted = outbox.accepted + 1
      self:delivered():add(message.path, bytes)
    else
      local is_stored, problem, code = append(outbox, policy, bytes, ...)
      if not is_stored then return nil, problem, code end
    end
    if message then self.stored:add(message.path, bytes) end
    return true
  end)
end

---@return m2m.SimulatedHistory
function History.new()
  local self = setmetatable({
    server = RecordingServer.new(), stored = RecordList.new(), arrived = RecordList.new(), skips = 0,
  }, History)
  self.server.caller = { protocol = "m3da", peer = "test", authenticated = true }
  self.server.answers_tickets = true
  self:watch_outboxes()
  -- A test may begin at any time, and none of them stands for a clock that is not set.
  require("m2m.uplink.outbox.clocks").EARLIEST = math.mininteger
  return self
end

---@return m2m.SimulatedRecords records that the server has
function History:delivered()
  local messages = self.server.messages
  if not messages[1] then return self.arrived end
  for _, message in ipairs(messages) do self.arrived:add(message.path, message.body) end
  self.server.messages = {}
  return self.arrived
end

---@param path string
---@param body any a table, or one value for a leaf or a command
---@return integer ticket
function History:send(path, body)
  if body ~= nil and (type(body) ~= "table" or body == bysant.null) then
    local branch, key = paths.split(path)
    path, body = branch, { [key] = body }
  end
  -- The script gets what would come off the wire, and not the test's own table.
  local bytes, problem = records.encode_message { path = path, body = body }
  if not bytes then check.misuse("simulation:command: %s", problem) end
  return self.server:send(path, records.decode_message(bytes --[[@as string]]).body)
end

return History
