-- Our two ends over a network of the test's own making, on a clock that the test moves.

local Owner = require "m2m.loop.owner"
local Server = require "m2m.m3da.server"
local m2m = require "m2m"
local m3da = require "m2m.m3da"
local support = require "spec.support"

local RECORDS, COMMANDS, STEP = 150, 25, 0.5

--- One end of a connection. `world.chaos` is the chance of each fault, at each write.
local Pipe = {}
Pipe.__index = Pipe

function Pipe:start(receiver) self.receiver = receiver end
function Pipe.peer() return "simulated" end
function Pipe.is_choked() return false end

function Pipe:set_paused(paused)
  self.paused = paused
  while not self.paused and self.held[1] do self:arrive(table.remove(self.held, 1)) end
end

function Pipe:arrive(bytes)
  if self.paused and not self.is_datagram then return table.insert(self.held, bytes) end
  if self.paused or not self.receiver then return end
  if bytes then self.receiver:on_data(bytes) else self.receiver:on_end "cut" end
end

function Pipe:later(delay, bytes)
  m2m.after(delay, function() self.other:arrive(bytes) end)
end

function Pipe:close()
  if self.receiver and not self.is_datagram and not self.is_cut then self:later(STEP, false) end
  self.receiver = nil
end

function Pipe:write(bytes)
  local function happens() return math.random() < self.world.chaos end
  if self.is_datagram then
    for _ = 1, happens() and 0 or happens() and 2 or 1 do self:later(happens() and 12 * math.random() or 0.1, bytes) end
  elseif not self.is_cut then
    self.is_cut = happens()
    self:later(0.1, self.is_cut and bytes:sub(1, math.random(0, #bytes)) or bytes)
    self.other.is_cut = self.other.is_cut or self.is_cut
    -- Each end may or may not learn of the cut.
    for _, side in ipairs(self.is_cut and { self, self.other } or {}) do
      if math.random(2) == 1 then side:later(STEP, false) end
    end
  end
end

local function simulate(scheme, security, seed)
  math.randomseed(seed)
  support.freeze()
  local world, received, runs, sent = { chaos = 0.15 }, {}, {}, {}
  local transport = { carries_datagrams = scheme == "udp" }
  local owner, server, uplink = Owner.new { transports = { [scheme] = transport } }, nil, nil
  local tree = m2m.tree { go = { command = function(args)
    runs[args.n] = (runs[args.n] or 0) + 1
    if args.n % 3 == 0 then m2m.sleep(3) end
  end } }

  local function restart_server()
    if server then server:close() end
    server = Server.new({
      store = server and server.store, credentials = security and { dev = security },
      on_message = function(message)
        if math.random() < world.chaos / 8 then return nil, "busy" end
        if math.random() < world.chaos / 8 then m2m.sleep(8) end
        received[#received + 1] = message.body.n
      end,
    }, {})
  end

  local function restart_device()
    if uplink then uplink:close() end
    local options = { server = scheme .. "://127.0.0.1", id = "dev", max_backoff = 4, poll = 30 }
    for key, value in pairs(security or {}) do options[key] = value end
    uplink = assert(owner:call(m3da.uplink, tree, options))
  end

  function transport.connect()
    local near, far = {}, {}
    for _, pipe in ipairs { near, far } do
      setmetatable(pipe, Pipe)
      pipe.world, pipe.is_datagram, pipe.held, pipe.other = world, scheme == "udp" or nil, {}, pipe == near and far or near
    end
    server:accept(far)
    return near
  end

  restart_server()
  restart_device()
  local pushed = 0
  while pushed < RECORDS do
    local choice = math.random(100)
    if choice <= 15 then
      pushed = pushed + 1
      assert(uplink:push("p", { n = pushed, noise = math.random() }))
    elseif choice <= 19 and #sent < COMMANDS then
      sent[#sent + 1] = assert(server:send("dev", "go", { n = #sent + 1 }))
    elseif choice == 20 then
      restart_device()
    elseif choice == 21 then
      restart_server()
    end
    support.advance(STEP)
  end
  world.chaos = 0
  for _ = 1, 400 do support.advance(STEP) end

  for n = 1, math.max(RECORDS, #received) do
    if received[n] ~= n then error(("seed %d: record %d is %s"):format(seed, n, received[n])) end
  end
  for n = 1, #sent do
    if runs[n] ~= 1 then error(("seed %d: command %d ran %s times"):format(seed, n, runs[n])) end
  end
  assert.same({ 0, {} }, { uplink:stats().queued, server.store.devices.dev.commands })
end

describe("M3DA through loss, duplication, reordering, cuts and restarts", function()
  local securities = { plain = false, encrypted = { password = "secret" }, provisioned = { registration_password = "r" } }
  for _, scheme in ipairs { "tcp", "udp" } do
    for name, security in pairs(securities) do
      for seed = 1, tonumber(os.getenv "M2M_SEEDS") or 4 do
        it(("delivers each record and command once: %s, %s, seed %d"):format(scheme, name, seed), function()
          simulate(scheme, security or nil, seed)
        end)
      end
    end
  end
end)
