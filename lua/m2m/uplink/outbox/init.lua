-- A durable store of records that leave in batches. It knows nothing of what they hold.
-- One batch is open at a time, and stays the same, across restarts too, until it is settled.

local Clocks = require "m2m.uplink.outbox.clocks"
local Future = require "m2m.loop.future"
local Queue = require "m2m.uplink.outbox.queue"
local SetAside = require "m2m.uplink.outbox.set_aside"
local Timer = require "m2m.state.timer"
local admit = require "m2m.uplink.outbox.admission"
local clock = require "m2m.loop.clock"
local commits = require "m2m.uplink.outbox.commits"
local random = require "m2m.loop.random"
local records = require "m2m.uplink.records"
local state = require "m2m.state"

---@alias m2m.Durability "full"|"normal"|"memory"

---@class m2m.OutboxSettings
---@field sync_within number seconds
---@field max_size integer
---@field drops_oldest boolean or else it refuses the newest
---@field delays table<string, number> by policy, how long it holds records; one with none does not

---The pushes that wait for a sync.
---@class m2m.Unconfirmed
---@field count integer
---@field problem? string once that has failed
---@field code? string
---@field firsts table<m2m.RecordQueue, integer> the sequence number of the first in each queue

---Sequence numbers rise across all of its queues.
---@class m2m.Outbox
---@field name string
---@field id integer
---@field database m2m.Database
---@field settings m2m.OutboxSettings
---@field queues table<string, m2m.RecordQueue> by policy
---@field aside m2m.SetAside
---@field clocks m2m.Clocks
---@field accepted integer records since it was opened
---@field undeliverable integer the same, of those that were set aside
---@field dropped integer records ever
---@field refused integer records ever
---@field progress m2m.Future resolved, and replaced, whenever records have left
---@field on_change? fun(queue: m2m.RecordQueue) after records are added, released or dropped
---@field is_paused? boolean so only replies may begin to leave
---@field run integer that new records get; uplink/outbox/marks.lua explains it
---@field is_in_doubt? boolean the server may have records that are not in the open batch
---@field private epoch string begins each id, and itself begins with the run
---@field private ids integer how many have been drawn in it
---@field private clock_offset number of the wall clock from the monotonic one, when the run began
---@field sequence integer
---@field first_sequence integer as the tally had it at the start
---@field inherited integer the last sequence number from before this process
---@field saved_refused integer
---@field open_batch? m2m.Batch
---@field draft? m2m.Draft
---@field is_flowing? boolean a server has accepted records since it was opened
---@field unconfirmed? m2m.Unconfirmed
---@field secrets? m2m.Secrets
---@field private timer? m2m.UpkeepTimer
---@field has_tally? boolean
---@field has_undeleted? boolean records that have left
---@field private is_closed? boolean
---@field is_behind? boolean the disk has not heard of all that has happened
local Outbox = {}
Outbox.__index = Outbox

---The queue of answers to the server. It has a limit of its own, and is never dropped from.
Outbox.REPLIES = ""

-- The wall clock has whole seconds.
local LEAST_JUMP = 2
local QUIET = 2 -- seconds

local LOAD = "SELECT id, batch, bounds, dropped, refused, sequence, gone FROM outboxes WHERE name = ?"

---@private
function Outbox:begin_run()
  if self.draft then self:save() end
  self.epoch, self.ids, self.clock_offset = random.bytes(8), 0, clock.wall() - clock.now()
  self.run, self.is_in_doubt = (">i4"):unpack(self.epoch), self:total "count" > 0
end

---A process that was resumed from a snapshot can tell only by its clock. It must not go on with the numbers
---that it has used once already.
function Outbox:check_run()
  if math.abs(clock.wall() - clock.now() - self.clock_offset) > LEAST_JUMP then self:begin_run() end
end

---@return string id of 12 bytes, for a batch or for a request with none: an epoch and a count
function Outbox:new_id()
  if self.draft and not self.open_batch then self:save() end
  self.ids = self.ids + 1
  return records.BATCH_ID:pack(self.epoch, self.ids & 0xffffffff)
end

---@private
---@return any loaded
---@return string? message
---@return string? code
function Outbox:load()
  local database = self.database
  local rows, message, code = database:run(LOAD, self.name)
  if rows and not rows[1] then
    rows, message, code = database:write("INSERT INTO outboxes (name) VALUES (?)", self.name)
    if rows then rows, message, code = database:run(LOAD, self.name) end
  end
  if not rows then return nil, message, code end
  local batch_id, bounds
  self.id, batch_id, bounds, self.dropped, self.refused = table.unpack(rows[1], 1, 5)
  self.queues, message, code = Queue.load_all(database, self.id)
  if self.queues then self.aside, message, code = SetAside.load(database, self.id) end
  if self.aside and not batch_id and not rows[1][7] and self:total "count" > 0 then
    self.draft = require("m2m.uplink.outbox.draft").load(self)
    if self.draft then batch_id, bounds = self.draft.id, self.draft:bounds() end
  end
  if self.aside and batch_id then
    local Batch = require "m2m.uplink.outbox.batch"
    self.open_batch, message, code = Batch.restore(batch_id, tostring(bounds), self.queues)
  end
  if message then return nil, message, code end
  for _, queue in pairs(self.queues) do self.sequence = math.max(self.sequence, queue.last) end
  if self:total "count" + self.aside.count == 0 then Clocks.forget(database, self.id) end
  self.clocks = Clocks.load(database, self.id)
  -- Numbers are used again once their records are gone, so a stale mark must not outlive them.
  self.is_behind, self.saved_refused = batch_id and not self.open_batch, self.refused
  commits.check_tally(self, rows[1][6], rows[1][7])
  self.inherited = self.sequence
  self:begin_run()
  return true
end

---@param name string
---@param is_durable boolean
---@param settings m2m.OutboxSettings
---@return m2m.Outbox?
---@return string? message
---@return string? code
function Outbox.open(name, is_durable, settings)
  local database, message, code = (is_durable and state.durable or state.in_memory)()
  if not database then return nil, message, code end
  local self = setmetatable({
    database = database, name = name, settings = settings, sequence = 0, accepted = 0, undeliverable = 0,
    progress = Future.new(),
  }, Outbox)
  if database.in_use[name] then
    message, code = ("the outbox '%s' is already open: give each uplink a name"):format(name), "locked"
  else
    message, code = select(2, self:load())
  end
  if message then
    state.release(database)
    return nil, message, code
  end
  database.in_use[name] = self
  return self
end

---@param figure "count"|"size"|"due"
---@return integer sum over its queues
function Outbox:total(figure)
  local sum = 0
  for _, queue in pairs(self.queues) do sum = sum + queue[figure] end
  return sum
end

Outbox.save = commits.save

---@param batch m2m.Batch becomes the open one, with an id that a kill cannot take from it
function Outbox:open_as_next(batch)
  self.open_batch = batch
  local is_drafted = self.draft and not self.is_behind and self.draft:matches(batch)
  batch.id = is_drafted and self.draft.id or self:new_id()
  if not is_drafted then self:save() end
end

---Puts the open batch's id and bounds on the disk, so that its records never leave under another id.
---@return string? problem
function Outbox:sync_batch()
  local _, problem = true, nil
  if self.open_batch then self.open_batch.needs_sync = true end
  if self.is_behind then _, problem = self:save() end
  return problem or select(2, self.database:sync())
end

---@param problem? string why the database could not be synced
---@param code? string
function Outbox:on_sync(problem, code)
  local unconfirmed = self.unconfirmed
  self.unconfirmed = nil
  if not (unconfirmed and problem) then return end
  unconfirmed.problem, unconfirmed.code = problem, code
  require("m2m.uplink.outbox.losses").withdraw(self, unconfirmed)
end

---Wakes those that wait for records to leave.
function Outbox:note_progress()
  self.progress:resolve()
  self.progress = Future.new()
end

---@param policy string
---@param bytes string
---@param belief? integer from `clocks`, if it was stamped before the clock was set
---@param along? table[] statements for the same transaction
---@param is_awaited? boolean the caller waits for the next sync. If that fails, the record never leaves.
---@return true?
---@return string? message
---@return string? code
function Outbox:append(policy, bytes, belief, along, is_awaited)
  local queue = self.queues[policy] or Queue.new(self.database, self.id, policy)
  self.queues[policy] = queue
  self:check_run()
  local stored, message, code = admit(self, queue, #bytes)
  if stored then stored, message, code = commits.insert(self, queue, bytes, belief, along) end
  if not stored then
    self.refused = self.refused + 1
    return nil, message, code
  end
  self.sequence = self.sequence + 1
  queue.last, queue.count, queue.size = self.sequence, queue.count + 1, queue.size + #bytes + Queue.OVERHEAD
  if not self.settings.delays[policy] then queue:release() end
  if is_awaited then
    local waiting = self.unconfirmed or { count = 0, firsts = {} }
    waiting.count, waiting.firsts[queue] = waiting.count + 1, waiting.firsts[queue] or queue.last
    self.unconfirmed = waiting
  end
  self.database:sync_within(self.settings.sync_within)
  local waiting = is_awaited and self.unconfirmed
  if self.on_change then self.on_change(queue) end
  -- A driver that sends at once has already had it synced.
  if waiting and waiting.problem then return nil, waiting.problem, waiting.code end
  return true
end

---@param queue m2m.RecordQueue
function Outbox:release(queue)
  if queue.due == queue.count then return end
  queue:release()
  if self.on_change then self.on_change(queue) end
end

function Outbox:release_all()
  for _, queue in pairs(self.queues) do self:release(queue) end
end

---@return boolean whether a batch could leave
function Outbox:has_due()
  local replies = self.queues[Outbox.REPLIES]
  if self.is_paused and not self.open_batch then return replies ~= nil and replies.due > 0 end
  return self:total "due" > 0
end

---Removes records that the server has. If a power cut brings them back, it brings back their id too.
---@param spans? m2m.Span[] each from the start of its queue; by default, those of the open batch
function Outbox:accept(spans)
  for _, span in ipairs(spans or self.open_batch) do
    span.queue:subtract(span)
    self.accepted = self.accepted + span.count
  end
  local is_urgent = spans or self.open_batch.needs_sync or self.is_behind
  if not spans then self.open_batch, self.draft = nil, nil end
  self.is_flowing, self.has_undeleted = true, true
  if is_urgent then self:save() else self:catch_up_soon() end
  self:note_progress()
end

---Keeps the open batch's records, to leave in other batches.
function Outbox:dissolve()
  self.open_batch = nil
  self:save()
end

---Moves records of the open batch to where they hold up no others, and dissolves it.
---@param reason string
---@param spans? m2m.Span[] in order; by default, all of it
---@return true?
---@return string? message
---@return string? code
function Outbox:set_aside(reason, spans)
  return require "m2m.uplink.outbox.refusal"(self, reason, spans or self.open_batch)
end

---Stores what only memory knows. A refusal is no reason to write, so its count is among that.
function Outbox:catch_up()
  if self.is_closed then return end
  self.clocks:learn()
  if self.secrets then self.secrets:catch_up() end
  local is_stale = self.is_behind or self.has_undeleted or self.draft and not self.open_batch
  if is_stale or self.refused ~= self.saved_refused then self:save() end
end

---Catches up once this has not been called for a moment.
function Outbox:catch_up_soon()
  if self.is_closed then return end
  self.timer = self.timer or Timer.new(Outbox.catch_up, self)
  self.timer:start(QUIET)
end

function Outbox:close()
  if self.unconfirmed then self.database:sync() end
  -- Only a tally that has the last number shows the loss of the last records.
  if self.sequence > self.first_sequence and self.has_tally then self.is_behind = true end
  self:catch_up()
  self.is_closed = true
  if self.timer then self.timer:close() end
  self.database.in_use[self.name] = nil
  state.release(self.database)
end

return Outbox
