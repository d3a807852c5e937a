-- The simulated device: an uplink that can be stopped, copied, and started from a copy.

local Oracle = require "spec.simulation.oracle"
local Secrets = require "m2m.uplink.secrets"
local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local m2m = require "m2m"
local m3da = require "m2m.m3da"

local Device = {}
Device.__index = Device

local POLICIES = { soon = { latency = 4 }, periodic = { period = 15 } }
local POLICY_NAMES = { "default", "default", "default", "now", "soon", "periodic", "manual" }
-- What of an outbox is in memory alone, and so comes back with a snapshot.
local MEMORY = { "epoch", "ids", "run", "sequence", "inherited", "is_in_doubt" }

function Device.new(world, owner, disk)
  return setmetatable({ world = world, owner = owner, disk = disk, pushed = 0, same_pushed = 0 }, Device)
end

function Device:start()
  local world, life = self.world, {}
  local tree = m2m.tree { go = { command = function(args)
    local command = world.oracle.commands[args.n]
    if life.is_over then return end
    world:note("command %d runs", args.n)
    command.runs, command.run = command.runs + 1, self.uplink.outbox.run
    if args.n % 3 == 0 then m2m.sleep(3) end
    return "ran " .. args.n
  end } }
  local options = check.merge(world.setup.credentials or {}, {
    server = world.address, id = "dev", max_backoff = 4, poll = 30, policies = POLICIES, clock_wait = 5,
    durability = world.setup.durability, timeout = world.setup.timeout,
  })
  self.life, self.uplink = life, assert(self.owner:call(m3da.uplink, tree, options))
end

function Device:stop()
  self.uplink:close()
  self.life.is_over = true
end

function Device:compose(kind)
  if kind == "same" then
    self.same_pushed = self.same_pushed + 1
    return Oracle.SAME, { n = "<0>", timestamp = 1800000000 }
  end
  self.pushed = self.pushed + 1
  local body = { n = ("<%d>"):format(self.pushed) .. ("x"):rep(self.world.dice:pick { 0, 0, 0, 40, 300 }) }
  if kind == "bad" then body.bad, body.worse = 1, 2 end
  return self.pushed, body
end

--- `kind` is "plain", "same" or "bad".
function Device:push(kind)
  local world, life, uplink = self.world, self.life, self.uplink
  if life.is_over then return end
  local n, body = self:compose(kind)
  local reading, policy = world.oracle:reading(n), world.dice:pick(POLICY_NAMES)
  reading.most, reading.policy, reading.is_bad = reading.most + 1, policy, kind == "bad"
  world:note("push %d, %s, policy %s", n, kind, policy)
  m2m.spawn(function()
    local is_accepted, problem = uplink:push("p", body, { policy = policy })
    if is_accepted and not life.is_over then reading.least = reading.least + 1 end
    if is_accepted and not life.is_over and self.unsynced then table.insert(self.unsynced, n) end
    if not is_accepted then world:note("push %d fails: %s", n, problem) end
  end)
end

local function number_in(bytes)
  return tonumber(bytes:match "<(%d+)>")
end

--- The numbers of the readings that have yet to leave, each under a key that tells identical ones apart.
function Device:waiting()
  local outbox, found = self.uplink.outbox, {}
  for _, queue in pairs(outbox.queues) do
    local sql = "SELECT run, sequence, bytes FROM records WHERE queue = ? AND sequence > ?"
    for _, row in ipairs(assert(outbox.database:run(sql, queue.id, queue.done))) do
      local n = number_in(row[3])
      if n then found[(">i4 s1 i8 i8"):pack(row[1], queue.id, row[2], n)] = n end
    end
  end
  return found
end

--- The numbers of the readings in the batch that has yet to be accepted.
function Device:in_flight()
  local found = {}
  for _, record in ipairs(self.uplink:sender().batch) do found[#found + 1] = number_in(record.bytes) end
  return found
end

--- From a reading's key in `waiting`: the key of the mark that tells of it, its run and its sequence number.
function Device.mark_of(key)
  local run, queue, sequence = (">i4 s1 i8"):unpack(key)
  return key:sub(1, 4) .. queue, run, sequence
end

function Device:set_aside()
  local found = {}
  for _, row in ipairs(assert(self.uplink.outbox.database:run "SELECT bytes FROM set_aside")) do
    found[#found + 1] = number_in(row[1])
  end
  return found
end

function Device:key()
  return Secrets.new(self.uplink.outbox):get "key"
end

--- Its files and its memory, and what the oracle must know of this moment.
function Device:copy()
  local outbox = self.uplink.outbox
  local copy = {
    image = self.disk:image(), waiting = self:waiting(), aside = Oracle.tally(self:set_aside()), key = self:key(),
    same_pushed = self.same_pushed, runs = {}, memory = {}, taken_at = clock.now(),
    drift = outbox.clock_offset - (clock.wall() - clock.now()),
  }
  for n, command in ipairs(self.world.oracle.commands) do copy.runs[n] = command.runs end
  for _, name in ipairs(MEMORY) do copy.memory[name] = outbox[name] end
  return copy
end

--- Gives a device that has just started from a copy's files that copy's memory too. `gap` is what its clock shows.
function Device:resume(copy, gap)
  local outbox, sequence = self.uplink.outbox, self.uplink.outbox.sequence
  for _, name in ipairs(MEMORY) do outbox[name] = copy.memory[name] end
  outbox.sequence = math.max(outbox.sequence, sequence)
  outbox.clock_offset = clock.wall() - clock.now() + (gap > 0 and -gap or copy.drift)
end

return Device
