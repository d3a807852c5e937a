-- What can happen in a run. Each event is a function of the world, and tells the oracle what it destroys.
-- Names such as A1 are those of the exemptions in oracle.lua.

local Oracle = require "spec.simulation.oracle"
local clock = require "m2m.loop.clock"
local m2m = require "m2m"
local wire_marks = require "m2m.m3da.wire.marks"

local HOUR, MARKS_KEPT = 3600, 16
local UNSYNCED_FOR = 4 -- seconds, within the default of `sync_within`

local events = {}

local function add(name, kind, weight, happen, needs_fleet)
  events[#events + 1] = { name = name, kind = kind, weight = weight, happen = happen, needs_fleet = needs_fleet }
end

local function is_open(outcome)
  return outcome ~= nil and (outcome.state == "queued" or outcome.state == "sent")
end

--- The commands that the device has started can be cut short.
local function note_stop(world, is_abrupt)
  for _, command in ipairs(world.oracle.commands) do
    command.may_fail = command.may_fail or is_abrupt or command.runs > 0
    command.may_not_run = command.may_not_run or is_abrupt
  end
end

local function pushes(kind, most)
  return function(world)
    for _ = 1, world.dice:between(1, most) do world.device:push(kind) end
  end
end

local function reach_of(mark)
  return mark and (">I" .. #mark - 2):unpack(mark, 3) or 0
end

--- Call it when the device has started again.
function events.excuse_twins_marks(world)
  local oracle = world.oracle
  if not next(oracle.forks) then return end
  local marks, stored = wire_marks.unpack(world.server:marks()), Oracle.tally(world.server:stored())
  for key, n in pairs(world.device:waiting()) do
    local mark, run, sequence = world.device.mark_of(key)
    local is_passed = sequence > (oracle.forks[run] or math.huge) and reach_of(marks[mark]) >= sequence
    if is_passed and not oracle.passed[key] and (n == Oracle.SAME or stored[n] == 0) then
      oracle.passed[key] = true
      oracle:may_lack(n, 1) -- A5
    end
  end
  local outcomes = world.server:outcomes()
  for n, command in ipairs(oracle.commands) do
    if command.runs > 0 and oracle.forks[command.run] and is_open(outcomes[n]) then
      command.may_expire = true -- C5
    end
  end
end

add("readings", nil, 30, pushes("plain", 3))
add("identical readings", "identical", 8, pushes("same", 2))

add("a bad reading", "refusals", 4, function(world)
  if world.setup.server ~= "on_message" then world.device:push "bad" end
end)

add("a command", nil, 10, function(world)
  local command = world.oracle:new_command()
  command.skew = world.skews.server
  m2m.spawn(function()
    command.is_promised = world.server:send(command.n) and world.link.dead_end ~= "server"
  end)
end)

add("the device connects now", nil, 2, function(world) world.device.uplink:connect_now() end)

add("the device restarts", "restarts", 3, function(world)
  note_stop(world)
  world.device:stop()
  world.device:start()
  events.excuse_twins_marks(world)
end)

add("the server restarts", "restarts", 3, function(world)
  world.server:stop()
  world.server:start()
end)

--- Calls `fn` just before or after one of the next few commits.
local function at_a_commit(world, disk, fn)
  local left = world.dice:between(1, 8)
  function disk.on_commit()
    left = left - 1
    if left == 0 then fn() end
  end
end

--- From now on nothing that this end does counts. The world starts it again from the image.
local function die(world, name, image)
  if world.crash.image then return end
  world:note("the %s dies", name)
  world.crash.image = image
  world.link:silence(name)
  if name ~= "device" then return end
  world.device.life.is_over = true
  note_stop(world, true)
end

local function kill(name)
  return function(world)
    local disk = world[name].disk
    world.crash = { name = name }
    at_a_commit(world, disk, function() die(world, name, disk:image()) end)
  end
end

add("the device will be killed", "kills", 3, kill "device")
-- The fleet syncs each commit, so this is its power cut too.
add("the server will be killed", "kills", 3, kill "server", true)

--- It takes the copy first, and then cuts the power before the next sync can work.
add("the device will lose power", "power", 4, function(world)
  local device, crash, sent = world.device, { name = "device" }, {}
  world.crash = crash
  at_a_commit(world, device.disk, function()
    local image, unsynced = device.disk:image(), {}
    world:note "the disk gets no further than this"
    device.unsynced = world.setup.durability == "normal" and unsynced or nil
    function device.disk.on_sync()
      if not crash.image then sent = device:in_flight() end
      die(world, "device", image)
    end
    world:after(UNSYNCED_FOR * world.dice:fraction(), device.disk.on_sync, crash)
    function crash.account()
      local kept, stored = Oracle.tally(device:waiting()), Oracle.tally(world.server:stored())
      for _, n in ipairs(unsynced) do
        if n == Oracle.SAME or kept[n] + stored[n] == 0 then world.oracle:may_lack(n, 1) end -- A2
      end
      device.unsynced = nil
      for _, n in pairs(world.setup.server == "on_message" and sent or {}) do world.oracle:may_repeat(n) end -- T5
    end
  end)
end)

local function excuse_lost_timeline(world, copy)
  local oracle, device, stored = world.oracle, world.device, Oracle.tally(world.server:stored())
  for key, n in pairs(device:waiting()) do
    if not copy.waiting[key] and (n == Oracle.SAME or stored[n] == 0) then oracle:may_lack(n, 1) end -- A1
  end
  for _, n in ipairs(device:set_aside()) do
    if copy.aside[n] == 0 then oracle:may_lack(n, 1) end -- A1
  end
  local outcomes, backed_up = world.server:outcomes(), world.server_backup and world.server_backup.outcomes or {}
  for n, command in ipairs(oracle.commands) do
    if is_open(outcomes[n]) or is_open(backed_up[n]) then
      if command.runs > (copy.runs[n] or 0) then command.most_runs = command.most_runs + 1 end -- C1
      command.may_expire = true -- C2
    end
  end
end

local function excuse_forgotten_marks(world, copy)
  local marks, keys = wire_marks.unpack(world.server:marks())
  local oracle, stored = world.oracle, Oracle.tally(world.server:stored())
  for key, n in pairs(copy.waiting) do
    local mark, run, sequence = world.device.mark_of(key)
    local is_forgotten = #keys == MARKS_KEPT and not marks[mark] -- T2
    local is_forked = oracle.resumed[run] -- T3
    local is_partial = world.setup.server == "on_message" and reach_of(marks[mark]) < sequence -- T4
    if stored[n] > 0 and (is_forgotten or is_forked or is_partial) then oracle:may_repeat(n) end
  end
end

local function go_back(world, copy)
  local device = world.device
  -- A device that has lost the key that it was provisioned with needs an operator.
  if not copy or copy.key ~= device:key() then return false end
  world:note("it goes back %.1f s", clock.now() - copy.taken_at)
  world.link:silence "device"
  world.link:drain()
  excuse_lost_timeline(world, copy)
  excuse_forgotten_marks(world, copy)
  note_stop(world, true)
  world.oracle.was_restored = true
  world:revive("device", copy.image)
  return true
end

local function resume(world, copy, gap)
  world.device:resume(copy, gap)
  world.oracle.resumed[copy.memory.run] = true
  for key in pairs(copy.waiting) do world.oracle.resumed[select(2, world.device.mark_of(key))] = true end
  for _, n in pairs(copy.waiting) do world.oracle:may_repeat(n) end -- T1
end

add("the device is backed up", "device_restores", 3, function(world) world.device_backup = world.device:copy() end)
add("the device is restored", "device_restores", 3, function(world) go_back(world, world.device_backup) end)
add("a snapshot is taken", "snapshots", 3, function(world) world.snapshot = world.device:copy() end)

add("the snapshot is resumed, and its clock shows the gap", "snapshots", 3, function(world)
  if go_back(world, world.snapshot) then resume(world, world.snapshot, HOUR) end
end)

add("a snapshot is taken, clock and all", "still_snapshots", 3, function(world)
  world.still_snapshot = world.device:copy()
end)

add("the snapshot is resumed with no clock jump", "still_snapshots", 3, function(world)
  local copy, oracle = world.still_snapshot, world.oracle
  if not go_back(world, copy) then return end
  resume(world, copy, 0)
  oracle.forks[copy.memory.run] = math.min(oracle.forks[copy.memory.run] or math.huge, copy.memory.sequence)
  local undone = world.device.same_pushed - copy.same_pushed
  if undone > 0 then oracle:may_lack(Oracle.SAME, undone) end -- A4
end)

add("the server is backed up", "server_restores", 3, function(world)
  local server = world.server
  world.server_backup = { image = server.disk:image(), stored = server:stored(), outcomes = server:outcomes() }
end, true)

add("the server is restored", "server_restores", 3, function(world)
  local backup, oracle = world.server_backup, world.oracle
  if not backup then return end
  local kept, waiting = Oracle.tally(backup.stored), Oracle.tally(world.device:waiting())
  for n, count in pairs(Oracle.tally(world.server:stored())) do
    if count > kept[n] and (n == Oracle.SAME or waiting[n] == 0) then oracle:may_lack(n, count - kept[n]) end -- A3
  end
  for n, command in ipairs(oracle.commands) do
    command.may_expire = command.may_expire or is_open(backup.outcomes[n]) -- C2
    command.is_promised = command.is_promised and backup.outcomes[n] ~= nil -- C3
  end
  oracle.was_restored = true
  world.link:silence "server"
  world.link:drain()
  world:revive("server", backup.image)
end, true)

add("the device's clock jumps", "device_clock", 3, function(world)
  local unset = -world.walls.device
  world.skews.device = world.dice:pick { 0, 5, -5, HOUR, -HOUR, 400 * 24 * HOUR, unset }
  world:note("it is off by %d s", world.skews.device)
end)

add("the server's clock jumps", "server_clock", 3, function(world)
  world.skews.server = world.dice:pick { 0, 5, -5, HOUR, -HOUR, 24 * HOUR, -24 * HOUR }
  world:note("it is off by %d s", world.skews.server)
  local outcomes = world.server:outcomes()
  for n, command in ipairs(world.oracle.commands) do
    if is_open(outcomes[n]) and world.skews.server - command.skew >= HOUR then command.may_expire = true end -- C4
  end
end, true)

local function fail_syncs(name)
  return function(world) world[name].disk.failures = world.dice:between(1, 3) end
end

add("the device's next syncs will fail", "device_syncs", 3, fail_syncs "device")
add("the server's next syncs will fail", "server_syncs", 3, fail_syncs "server", true)

return events
