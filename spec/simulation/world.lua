-- One run of the simulation: a device, a bad link and a server, in memory and on the fake clock.
-- Its seed decides its setup, its events and all that the product draws at random. oracle.lua says what must hold.

local Device = require "spec.simulation.device"
local Dice = require "spec.simulation.dice"
local Disk = require "spec.simulation.disk"
local Link = require "spec.simulation.link"
local Network = require "m2m.test.network"
local Oracle = require "spec.simulation.oracle"
local Owner = require "m2m.loop.owner"
local clock = require "m2m.loop.clock"
local directory = require "m2m.state.directory"
local events = require "spec.simulation.events"
local fake = require "m2m.test.clock"
local log = require "m2m.base.log"
local loop = require "m2m.loop"
local new_server = require "spec.simulation.servers"
local uv = require "luv"

local World = { TTL = 4000 }
World.__index = World

local STEPS, LONGEST_CALM = 60, 1800
local WALL = 1800000000
-- From here on, for 250 million seconds, times round alike. So a run does not depend on those before it.
local FIRST_START = 280000000

local SERVERS = { "fleet", "on_message", "fleet", "on_batch", "fleet" }
local SECURITIES = { "clear", "encrypted", "provisioned" }
local CREDENTIALS = { encrypted = { password = "secret" }, provisioned = { registration_password = "r" } }

--- Any 30 seeds in a row have each transport with each security and each server.
local function choose_setup(seed, dice)
  local security = SECURITIES[seed % 3 + 1]
  return {
    scheme = seed % 2 == 0 and "tcp" or "udp", server = SERVERS[seed % 5 + 1], security = security,
    credentials = CREDENTIALS[security], durability = dice:pick { "normal", "normal", "full" },
    timeout = dice:pick { 10, 60 }, chaos = dice:pick { 0, 0.03, 0.15 }, delay = dice:pick { 0.01, 0.1, 1 },
    rate = dice:pick { 1000000, 1000000, 2000, 200 },
  }
end

--- Each run has about half of the kinds, so that no kind always hides what another would show.
function World:choose_events(without)
  local is_on, chosen = {}, {}
  for _, event in ipairs(events) do
    local kind = event.kind or "always"
    if is_on[kind] == nil then is_on[kind] = self.dice:chance(0.5) and not without[kind] or kind == "always" end
    local is_possible = is_on[kind] and (self.setup.server == "fleet" or not event.needs_fleet)
    for _ = 1, is_possible and event.weight or 0 do chosen[#chosen + 1] = event end
  end
  return chosen
end

function World:note(format, ...)
  table.insert(self.story, ("%8.3f %s"):format(clock.now() - self.began, format:format(...)))
end

--- Calls `fn` later, if that crash is still to come.
function World:after(seconds, fn, crash)
  loop.at(clock.now() + seconds, function() return self.crash == crash and fn() end)
end

--- Until the run ends.
function World:replace(module, name, value)
  local before = module[name]
  module[name] = value
  table.insert(self.undo, function() module[name] = before end)
end

--- Both ends ask one function for the time, so only the caller's file tells whose clock it wants.
function World:wall(source)
  local name = (source:find "m2m/fleet/" or source:find "m3da/server/") and "server" or "device"
  return self.walls[name] + self.skews[name] + math.floor(clock.now() - self.began)
end

function World:take_over(disks)
  local dice = self.dice:fork()
  self:replace(require "m2m.loop.random", "bytes", function(count) return dice:bytes(count) end)
  self:replace(require "m2m.sys.sqlite", "open", Disk.opener(disks))
  -- There is no socket, and to look for some at each timer would take most of the time.
  self:replace(require "m2m.sys.posix", "flush_transit", function() return false end)
  self:replace(directory, "chosen", disks[1].folder)
  self:replace(clock, "wall", function() return self:wall(debug.getinfo(2, "S").source) end)
  self:replace(clock, "uptime", function() return clock.now() - self.began end)
  self:replace(log, "sink", function(level, message)
    table.insert(self.logged, ("%8.3f %s: %s"):format(clock.now() - self.began, level, message))
    if level == "error" then self.error = self.error or message end
  end)
end

function World:build(options)
  local setup, network = self.setup, Network.new()
  local in_ram = os.getenv "RUNTIME_DIRECTORY" or "/dev/shm"
  self.folder = assert(uv.fs_mkdtemp((uv.fs_access(in_ram, "w") and in_ram or uv.os_tmpdir()) .. "/m2m-XXXXXX"))
  self.folder = assert(uv.fs_realpath(self.folder))
  self.disks = { Disk.new(self.folder .. "/device", "state.db"), Disk.new(self.folder .. "/server", "fleet.db") }
  self:take_over(self.disks)
  self.link = Link.new {
    dice = self.dice:fork(), chaos = setup.chaos, delay = setup.delay, rate = setup.rate,
    note = function(text) self:note(text) end,
    trace = function(way, bytes) return options.trace and self:note("%s %s", way, options.trace(bytes)) end,
  }
  local transports = { [setup.scheme] = self.link:transport(network.transports[setup.scheme]) }
  self.server = new_server(self, Owner.new { transports = network.transports }, self.disks[2])
  self.device = Device.new(self, Owner.new { transports = transports }, self.disks[1])
  self.server:start()
  self.device:start()
end

function World:disarm()
  local function nothing() end
  for _, disk in ipairs(self.disks) do disk.on_commit, disk.on_sync = nothing, nothing end
  self.crash, self.device.unsynced = nil, nil
end

--- Starts an end that has been silenced again, from an image.
function World:revive(name, image)
  local part = self[name]
  part.disk.failures = 0
  part:stop()
  part.disk:load(image)
  self.link.dead_end = nil
  part:start()
  if name == "device" then events.excuse_twins_marks(self) end
end

--- A crash that has been arranged is over before any other event but the script's own.
function World:finish_crash()
  local crash = self.crash
  if crash and crash.account and not crash.image then self.device.disk.on_sync() end
  self:disarm()
  if not (crash and crash.image) then return end
  self:note("the %s starts again", crash.name)
  self:revive(crash.name, crash.image)
  if crash.account then crash.account() end
  fake.advance(0)
end

function World:step(event)
  local is_gentle = not event.kind or event.kind == "identical" or event.kind == "refusals"
    or event.kind:find "_syncs$" or event.kind:find "_clock$"
  if self.crash and (self.crash.image or not is_gentle) then self:finish_crash() end
  -- An end that cannot sync may refuse to start, which is for other tests.
  if event.kind == "restarts" then self.disks[2].failures = 0 end
  self:note(event.name)
  event.happen(self)
  fake.advance(self.dice:pick { 0, 0.05, 0.3, 1, 1, 3, 10 })
end

function World:is_settled()
  local outcomes = self.server:outcomes()
  for n, command in ipairs(self.oracle.commands) do
    local state = outcomes[n] and outcomes[n].state
    if (state == "queued" or state == "sent") and not command.may_expire then return false end
  end
  local stats = self.device.uplink:stats()
  return stats.queued == 0 and not stats.last_error
end

function World:calm_down()
  self:finish_crash()
  self:note "the link and the disks are good from now on"
  self.link.chaos, self.disks[1].failures, self.disks[2].failures = 0, 0, 0
  self.device.uplink.outbox:release_all()
  local deadline = clock.now() + LONGEST_CALM
  repeat fake.advance(35) until self:is_settled() or clock.now() > deadline
  local stats = self.device.uplink:stats()
  if stats.queued > 0 then error(("%d records never leave: %s"):format(stats.queued, stats.last_error), 0) end
  for _, outcome in pairs(self.server:outcomes()) do
    local is_open = outcome.state == "queued" or outcome.state == "sent"
    if is_open and self.setup.server == "fleet" then return self:let_commands_expire() end
  end
end

function World:let_commands_expire()
  self:note "the commands' time runs out"
  self.skews.server = self.skews.server + 3 * 86400 -- past any jump back
  fake.advance(60)
  fake.jump(World.TTL) -- which is also longer than the fleet distrusts its clock
  fake.advance(120)
end

function World:play(options)
  self:build(options)
  local chosen = self:choose_events(options.without or {})
  for _ = 1, STEPS do self:step(self.dice:pick(chosen)) end
  self:calm_down()
  if self.error then error("an error was logged: " .. self.error, 0) end
  self.oracle:check_readings(self.server:stored(), self.device:set_aside())
  local outcomes = self.server:outcomes()
  for n, outcome in pairs(self.setup.server == "fleet" and {} or outcomes) do
    -- `m3da.listen` leaves the limit to the caller of `wait`.
    if outcome.state == "sent" and self.oracle.commands[n].may_expire then outcome.state = "expired" end
  end
  self.oracle:check_commands(outcomes)
end

function World:close()
  if self.device then self:disarm() end
  if self.device and self.device.uplink then self.device:stop() end
  if self.device then self.server:stop() end
  if self.link then self.link:close() end
  fake.advance(20)
  while self.undo[1] do table.remove(self.undo)() end
  for _, disk in ipairs(self.disks) do disk:remove() end
  os.remove(self.folder)
end

function World:describe()
  local setup = self.setup
  return ("%s, %s, %s, durability %s, timeout %d s, chaos %g, delay %g s, %d B/s"):format(setup.scheme, setup.security,
    setup.server, setup.durability, setup.timeout, setup.chaos, setup.delay, setup.rate)
end

--- Plays a seed. `options.without` is a set of kinds of event, and `options.trace` describes what is sent.
--- The result has `setup`, `story` and `logged`, and `problem` if it failed.
function World.run(seed, options)
  fake.install()
  fake.freeze()
  fake.jump(math.max(FIRST_START - clock.now(), 0))
  fake.advance(0)
  local dice = Dice.new(seed):fork()
  local self = setmetatable({
    dice = dice, setup = choose_setup(seed, dice), oracle = Oracle.new(), story = {}, logged = {}, undo = {},
    began = clock.now(), walls = { device = WALL, server = WALL }, skews = { device = 0, server = 0 },
  }, World)
  self.address = self.setup.scheme .. "://127.0.0.1:44900"
  local has_passed, problem = pcall(self.play, self, options or {})
  self:close()
  return {
    problem = not has_passed and ("seed %d: %s (%s)"):format(seed, problem, self:describe()) or nil,
    story = table.concat(self.story, "\n"), logged = table.concat(self.logged, "\n"),
  }
end

return World
