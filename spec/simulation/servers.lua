-- The simulation's servers: the fleet with its database, and `m3da.listen` with either kind of handler.
-- `stored()` gives the readings' numbers in the order of their arrival, and `outcomes()` each command's state.

local Intake = require "m2m.m3da.server.intake"
local fleet = require "m2m.fleet"
local m2m = require "m2m"
local m3da = require "m2m.m3da"

local function number_in(value)
  return tonumber(value:match "^<(%d+)>")
end

local Fleet = {}
Fleet.__index = Fleet

function Fleet:start()
  -- A bad reading has three paths.
  self.fleet = assert(self.owner:call(fleet.open, {
    db = self.disk.path, listen = self.world.address, credentials = self.world.setup.credentials, max_paths = 2,
  }))
end

function Fleet:stop() self.fleet:close() end

function Fleet:marks() return self.fleet.keeper:marks "dev" end

function Fleet:send(n)
  return self.fleet:send("dev", "go", { n = n }, { ttl = self.world.TTL })
end

function Fleet:stored()
  local numbers, values = {}, assert(self.fleet:feed(0))
  while values[1] do
    for _, value in ipairs(values) do numbers[#numbers + 1] = value.path == "p.n" and number_in(value.value) or nil end
    values = assert(self.fleet:feed(values[#values].cursor))
  end
  return numbers
end

function Fleet:outcomes()
  local outcomes = {}
  for _, command in ipairs(self.fleet:commands("dev", { limit = 1000 }) or {}) do
    outcomes[command.body.n] = { state = command.state, text = command.result or command.reason }
  end
  return outcomes
end

local Listener = {}
Listener.__index = Listener

--- A handler that sometimes fails, and sometimes waits.
function Listener:handle(messages)
  local dice, chaos = self.dice, self.world.link.chaos
  if dice:chance(chaos / 4) then return nil, "busy" end
  if dice:chance(chaos / 4) then m2m.sleep(8) end
  for _, message in ipairs(messages) do
    if message.body.bad then return nil, "it is bad", Intake.UNACCEPTABLE end
  end
  for _, message in ipairs(messages) do
    self.world:note("the handler takes %d", number_in(message.body.n))
    table.insert(self.numbers, number_in(message.body.n))
  end
  return true
end

--- Its store outlives it, as across a reload.
function Listener:start()
  local setup = self.world.setup
  local options = { store = self.store, credentials = setup.credentials and { dev = setup.credentials } }
  options[setup.server] = function(given) return self:handle(setup.server == "on_batch" and given or { given }) end
  self.server = assert(self.owner:call(m3da.listen, self.world.address, options))
  if self.store then return end
  self.store = self.server.store
  local remove = self.store.remove_command
  function self.store.remove_command(store, device, ticket, response)
    local outcome = self.by_ticket[ticket]
    if outcome and outcome.state == "sent" then
      outcome.state, outcome.text = response.status == 0 and "done" or "failed", response.data
    end
    return remove(store, device, ticket, response)
  end
end

function Listener:stop() self.server:close() end
function Listener:marks() return self.store:marks "dev" end
function Listener:stored() return self.numbers end
function Listener:outcomes() return self.by_number end

function Listener:send(n)
  local outcome = { state = "sent" }
  self.by_number[n], self.by_ticket[assert(self.server:send("dev", "go", { n = n })).ticket] = outcome, outcome
  return true
end

return function(world, owner, disk)
  if world.setup.server == "fleet" then return setmetatable({ world = world, owner = owner, disk = disk }, Fleet) end
  return setmetatable({
    world = world, owner = owner, dice = world.dice:fork(), numbers = {}, by_number = {}, by_ticket = {},
  }, Listener)
end
