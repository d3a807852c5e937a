-- The `store` that the M3DA server is given: it keeps on disk what the memory store keeps in memory,
-- takes the devices' data, and says who gets in.

local Intake = require "m2m.m3da.server.intake"
local Lock = require "m2m.loop.lock"
local MemoryStore = require "m2m.m3da.server.memory_store"
local clock = require "m2m.loop.clock"
local limits = require "m2m.fleet.limits"
local path_limit = require "m2m.fleet.ingest.path_limit"
local text = require "m2m.base.text"
local values = require "m2m.fleet.ingest.values"
local vectors = require "m2m.m3da.wire.vectors"

---@class m2m.Keeper: m2m.MemoryStore
---@field private fleet m2m.Fleet
---@field private store m2m.FleetStore
local Keeper = setmetatable({}, { __index = MemoryStore })
Keeper.__index = Keeper

-- Past this, a commit does not wait for the turn to end, which bounds what is held for it.
local VALUES_PER_COMMIT = 100000
local UNSIGNED = {}
local PROBE_AFTER = 600 -- seconds, as often as our own device speaks by default

---@param fleet m2m.Fleet
---@param silent_after? number
---@return m2m.Keeper
function Keeper.new(fleet, silent_after)
  local store = fleet.store
  local devices = setmetatable({}, { __index = function(_, name) return store.devices:find(name) end })
  return setmetatable({
    fleet = fleet, store = store, devices = devices, locks = Lock.by_key(), silent_after = silent_after,
    probe_after = PROBE_AFTER, spares_mihini = true,
  }, Keeper)
end

---@protected
---@param device string
---@return m2m.FleetRecord
function Keeper:record_of(device)
  return self.store.devices:edit(device)
end

---@protected
---@param record m2m.FleetRecord
function Keeper:file_receipts(record)
  self.store.devices:file_receipts(record, record.page_count % MemoryStore.PAGES)
end

---@protected
---@param record m2m.FleetRecord
---@return string
function Keeper:filed_receipts(record)
  return self.store.devices:filed_receipts(record)
end

---@param record m2m.FleetRecord
function Keeper:save_promises(record)
  self.store.devices:save_promises(record)
end

---@return true?
function Keeper:settle()
  return (self.store:settle())
end

---@param fn fun(kept: boolean)
---@return boolean will_call
function Keeper:when_settled(fn)
  return self.store:when_settled(fn)
end

---@param stored m2m.StoredCredentials
---@return m2m.Credentials
local function for_gate(stored)
  if stored.kind == "none" then return UNSIGNED end
  return {
    [stored.kind == "password" and "key" or "registration_password"] = stored.secret,
    auth = stored.auth, cipher = stored.cipher,
  }
end

---The first that the server asks about each envelope.
---@param device string
---@return m2m.Credentials? credentials nil if it may not come in
---@return integer? status that refuses it
function Keeper:admit(device)
  local fleet, store = self.fleet, self.store
  if store.history.uncommitted > VALUES_PER_COMMIT then store:commit() end
  local record = store.devices:find(device)
  local has_room = record ~= nil or store.devices:count() < fleet.max_devices
  if store:is_failing() then return nil, 500 end
  local stored = record and record.credentials or fleet.common_credentials
  if has_room and stored then return for_gate(stored) end
  if has_room and (fleet.allow_unknown or record and fleet.allow_unsigned) then return UNSIGNED end
  fleet.counts.refused = fleet.counts.refused + 1
  return nil, 403
end

---A device that has promised to speak counts as connected until it is dropped, on UDP too.
---@param connection m2m.M3daConnection
---@param keepalive? integer
---@return boolean
local function may_lapse(connection, keepalive)
  return connection:is_datagram() and (keepalive or 0) == 0
end

---@param device string
---@param connection? m2m.M3daConnection
function Keeper:note_contact(device, connection)
  local fleet, now, record = self.fleet, clock.wall(), self.store.devices:find(device)
  local has_arrived = connection
    and fleet.presence:note(device, may_lapse(connection, record and record.keepalive))
  fleet.counts.envelopes = fleet.counts.envelopes + 1
  if has_arrived or not record or record.last_seen ~= now or record.is_silent then
    record = self:record_of(device)
    record.first_seen, record.last_seen, record.is_silent = record.first_seen or now, now, nil
    fleet:announce_contact(device)
  end
  if has_arrived then fleet.silence:cancel(device) end
  if not connection then fleet.silence:expect(device, clock.now()) end
  fleet.rollout:note_contact(device)
end

---@param device string
---@param seconds? integer
function Keeper:set_keepalive(device, seconds)
  local connection = self.fleet.server:connection_of(device)
  self:record_of(device).keepalive = seconds
  if connection then self.fleet.presence:note(device, may_lapse(connection, seconds)) end
end

---@param device string
---@param heard number
function Keeper:note_parting(device, heard)
  local was_connected = self.fleet.presence:drop(device)
  self.fleet.silence:expect(device, heard)
  if was_connected then self.fleet:announce_parting(device) end
end

---@param device string
---@return m2m.MessageScreen
function Keeper:screen(device)
  local record, now, passed = self:record_of(device), clock.wall(), {}
  return function(message)
    local columns, problem = values.of({ message }, now)
    return problem or path_limit.check(self.store.history, self.fleet.max_paths, record, columns, passed)
  end
end

---@param device string
---@return boolean
function Keeper:is_over_quota(device)
  local record = self.store.devices:find(device)
  return record ~= nil and self.fleet.quota:refuses(record)
end

---Hears of Messages that get 503 for the quota. The outcome of an update counts all the same.
---@param device string
---@param messages m2m.Message[] whose vectors are still packed
function Keeper:put_off(device, messages)
  self.fleet.quota:note_refusal(self:record_of(device))
  for _, message in ipairs(messages) do
    if message.path == "@sys.update" then
      self.fleet.rollout:take_report(device, vectors.expand_short(message.body, limits.UPDATES))
    end
  end
end

---For the Messages that can be read in an envelope that is refused.
---@param device string
---@param messages fun(): m2m.Message[]
function Keeper:salvage(device, messages)
  local readable = not self:record_of(device).uses_batch and messages() or {}
  for _, message in ipairs(readable) do message.device = device end
  if readable[1] then self:take_batch(readable) end
end

local Unfinished = {}

-- An error must not leave part of a batch to be committed without its count.
function Unfinished:__close()
  if self.store then self.store:fail "an internal error" end
end

---It never waits, so the batch's count joins the same commit.
---@param messages m2m.Message[]
---@return true?
---@return string? message
---@return string? code
function Keeper:take_batch(messages)
  local fleet, device = self.fleet, messages[1].device
  local record = self:record_of(device)
  local columns, problem = values.of(messages, clock.wall(), not record.uses_batch)
  problem = problem or path_limit.check(self.store.history, fleet.max_paths, record, columns)
  if problem then
    fleet.counts.over_limit = fleet.counts.over_limit + 1
    problem = ("%s: %s"):format(device, problem)
    if record.uses_batch then return nil, problem, Intake.UNACCEPTABLE end
    local salvage = require "m2m.fleet.ingest.salvage"
    columns = salvage.within_limits(self.store.history, fleet.max_paths, record, columns)
  end
  local unfinished <close> = setmetatable({ store = self.store }, Unfinished)
  local count, bytes = self.store.history:append(record, columns)
  fleet.quota:charge(record, count, bytes)
  for _, message in ipairs(messages) do
    if message.path == "@sys.update" then fleet.rollout:take_report(device, message.body) end
  end
  self.store:after_commit(function() fleet.counts.values = fleet.counts.values + count end)
  if count > 0 then fleet:announce_values(device, columns) end
  unfinished.store = nil
  if problem then return nil, problem, Intake.UNACCEPTABLE end
  return true
end

---@param device string
---@param max_size integer
---@return m2m.StoredCommand[]
function Keeper:undelivered(device, max_size)
  local record = self.store.devices:find(device)
  if not record or record.has_no_commands then return {} end
  self.fleet.clock_guard:check() -- so that what a wrong clock hides now is offered once it is right
  local due =
    self.store.commands:undelivered(record.id, clock.wall(), MemoryStore.COMMANDS_PER_REPLY, max_size)
  record.has_no_commands = not due[1]
  return due
end

---@param commands m2m.StoredCommand[]
---@param device string
function Keeper:mark_sent(commands, device)
  for _, command in ipairs(commands) do
    if command.is_new then
      self.store.commands:mark_sent(command.id, clock.wall())
      self.fleet:announce_command(command.id)
      self.fleet.quota:note_command(self:record_of(device))
    end
  end
end

---@param commands m2m.StoredCommand[]
function Keeper:mark_delivered(commands)
  for _, command in ipairs(commands) do self.store.commands:mark_delivered(command.id) end
end

---@param commands m2m.StoredCommand[]
function Keeper:mark_undelivered(commands)
  for _, command in ipairs(commands) do
    local device = self.store.commands:mark_undelivered(command.id)
    local record = device and self.store.devices:find(device)
    if record then record.has_no_commands = nil end
  end
end

---@param commands m2m.StoredCommand[]
function Keeper:split(commands)
  for _, command in ipairs(commands) do self.store.commands:limit_company(command.id, #commands // 2) end
end

---A Response that comes after its command has expired or been cancelled still tells what happened. So does
---one to a command that is queued: it left after the backup that this database is from.
---@param device string
---@param ticket integer
---@param response m2m.Response
function Keeper:remove_command(device, ticket, response)
  local record, commands = self.store.devices:find(device), self.store.commands
  if not record then return end
  local id, of_update = commands:find_unanswered(record.id, ticket)
  if not id then return end
  self.fleet.quota:note_response(record)
  if of_update then return self.fleet.rollout:take_response(device, id, response) end
  local is_done = response.status == 0
  local outcome = response.data or not is_done and "status " .. response.status or nil
  outcome = outcome and text.shorten(outcome, limits.OUTCOME_SIZE)
  self.fleet:finish_command(id, is_done and "done" or "failed", outcome)
end

return Keeper
