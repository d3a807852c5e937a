-- The records of a simulation: those that its uplinks have stored, and those that its server has.

local RecordingServer = require "m2m.test.uplink"
local bysant = require "m2m.bysant"
local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local paths = require "m2m.tree.path"
local records = require "m2m.uplink.records"

---@class m2m.SimulatedHistory
---@field server m2m.RecordingServer
---@field stored m2m.Message[]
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

---The class is the simulation's own copy, so no other outbox is changed.
---@private
function History:watch_outboxes()
  local Outbox = require "m2m.uplink.outbox"
  local append = Outbox.append
  rawset(Outbox, "append", function(outbox, policy, bytes, ...)
    local message = records.decode_message(bytes)
    if message and message.ticket == 0 and self:may_skip_database(outbox, policy, #bytes) then
      outbox.accepted = outbox.accepted + 1
      table.insert(self.server.messages, message)
    else
      local is_stored, problem, code = append(outbox, policy, bytes, ...)
      if not is_stored then return nil, problem, code end
    end
    self.stored[#self.stored + 1] = message
    return true
  end)
end

---@return m2m.SimulatedHistory
function History.new()
  local self = setmetatable({ server = RecordingServer.new(), stored = {}, skips = 0 }, History)
  self.server.caller = { protocol = "m3da", peer = "test", authenticated = true }
  self.server.answers_tickets = true
  self:watch_outboxes()
  -- A test may begin at any time, and none of them stands for a clock that is not set.
  require("m2m.uplink.outbox.clocks").EARLIEST = math.mininteger
  return self
end

---@param messages m2m.Message[]
---@param path? string
---@return table[] bodies of those with that path, or of all
function History.bodies(messages, path)
  local bodies = {}
  for _, message in ipairs(messages) do
    if not path or message.path == path then bodies[#bodies + 1] = message.body end
  end
  return bodies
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
