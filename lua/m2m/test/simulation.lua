-- A simulation, as a test sees it. This file and all that it requires run in a private copy of m2m, which
-- test/runtime/init.lua makes.

local Agent = require "m2m.test.agent"
local History = require "m2m.test.history"
local Peers = require "m2m.test.stand_ins.peers"
local Programs = require "m2m.test.stand_ins.programs"
local Sites = require "m2m.test.stand_ins.sites"
local check = require "m2m.base.check"
local clock = require "m2m.test.runtime.clock"
local log = require "m2m.base.log"
local paths = require "m2m.tree.path"
local records = require "m2m.uplink.records"
local resources = require "m2m.loop.resources"
local running = require "m2m.agent.running"
local state = require "m2m.state"

---@class m2m.SimulationOptions
---@field time? number
---@field time_limit? number
---@field args? string[]
---@field modules? table<string, any>
---@field setup? fun(simulation: m2m.Simulation)

---@class m2m.Simulation
---@field tree table stands for the script's first tree, through restarts
---@field private agent m2m.SimulatedAgent
---@field private history m2m.SimulatedHistory
---@field private peers m2m.SimulatedPeers
---@field private programs m2m.SimulatedPrograms
---@field private sites m2m.SimulatedSites
---@field private logged string[]
local Simulation = { __name = "m2m.simulation" }
Simulation.__index = Simulation

-- 2026 began. A test that gives no time is the same on any day.
local DEFAULT_TIME = 1767225600
local YEAR_10000 = 253402300800

local OPTIONS = {
  time = check.expect("a number of seconds since 1970", function(time)
    return type(time) == "number" and time >= 0 and time < YEAR_10000
  end),
  args = check.expect("a list of strings", function(args)
    if not check.list.test(args) then return false end
    for _, value in ipairs(args) do
      if type(value) ~= "string" then return false end
    end
    return true
  end),
  modules = check.table, setup = check.func, time_limit = check.period,
}
local DURATION = check.expect("a finite number of seconds, 0 or more", function(seconds)
  return check.seconds.test(seconds) and seconds < math.huge
end)

---@param agent m2m.SimulatedAgent
---@return table tree whose methods are those of the script's tree, and may wait
local function stand_for_tree(agent)
  local Tree = require "m2m.tree"
  return setmetatable({}, { __name = "m2m.tree", __index = function(proxy, name)
    if type(Tree[name]) ~= "function" then return nil end
    proxy[name] = function(self, ...)
      if self ~= proxy then check.misuse("tree:%s: call it with a colon", name) end
      local tree = agent.trees[1] or check.misuse "the script has not made a tree"
      if agent:is_inside() then return Tree[name](tree, ...) end
      return agent:enter(agent.await, agent, Tree[name], tree, ...)
    end
    return proxy[name]
  end })
end

---@private
function Simulation:capture_log()
  local show = (os.getenv "M2M_LOG" or "") ~= "" and log.level() ~= "off" and log.sink
  if not show then log.set_level "info" end
  rawset(log, "sink", function(level, message)
    table.insert(self.logged, level .. " " .. message)
    if show then show(level, message) end
  end)
end

---@param path string
---@param options? m2m.SimulationOptions
---@return m2m.Simulation
function Simulation.load(path, options)
  check.argument("test.load", "script", path, check.text)
  options = check.merge(check.options("test.load", options, OPTIONS))
  clock.begin(options.time or DEFAULT_TIME)
  local history, peers, programs, sites = History.new(), Peers.new(), Programs.new(), Sites.new()
  local agent = Agent.new(path, options, {
    transports = peers.transports, open_uplink = history.server.driver.open,
    start_process = function(command) return programs:start(command) end,
    send_http = function(request) return sites:send(request) end,
    on_register = function(resource)
      if resource.__name ~= "m2m.modbus.client" then return end
      require("m2m.test.stand_ins.modbus_shortcuts").install(peers)
    end,
  })
  local self = setmetatable({
    tree = stand_for_tree(agent), agent = agent, history = history, peers = peers, programs = programs,
    sites = sites, logged = {},
  }, Simulation)
  self:capture_log()
  state.keep_in_memory()
  if options.setup then options.setup(self) end
  agent:enter(agent.start, agent)
  return self
end

---@private
---@param method string
---@return m2m.SimulatedAgent
function Simulation:idle_agent(method)
  if self.agent:is_inside() then
    check.misuse("simulation:%s cannot be called from a function that the simulation calls", method)
  end
  return self.agent
end

---@param seconds number
function Simulation:advance(seconds)
  local agent = self:idle_agent "advance"
  agent:enter(agent.run, agent, check.argument("simulation:advance", "seconds", seconds, DURATION))
end

---@return integer seconds since 1970
function Simulation.time(_)
  return clock.wall()
end

---What has happened can still be read once it is closed.
---@private
function Simulation:catch_up()
  if not self.agent.is_closed then self.agent:settle() end
end

---@param path? string
---@return table[] bodies
function Simulation:records(path)
  self:catch_up()
  return self.history.stored:bodies(path and paths.check("simulation:records", path, true))
end

---@param path? string
---@return table[] bodies
function Simulation:delivered(path)
  self:catch_up()
  return self.history:delivered():bodies(path and paths.check("simulation:delivered", path, true))
end

---@return string text one entry a line
function Simulation:log()
  self:catch_up()
  return table.concat(self.logged, "\n")
end

---@param is_online boolean
function Simulation:set_online(is_online)
  check.argument("simulation:set_online", "online", is_online, check.boolean)
  self.agent:settle()
  self.history.server:set_away(not is_online)
  self.agent:settle()
end

---@param path string
---@param body? any
---@return string|true|nil result
---@return string? message
---@return string? code
function Simulation:command(path, body)
  local agent, server = self:idle_agent "command", self.history.server
  agent:settle()
  local ticket = self.history:send(paths.check("simulation:command", path, true), body)
  if server.is_away then return nil, "the server is offline, so the command waits", "queued" end
  if not running.uplinks()[1] then return nil, "the script has no uplink, so the command waits", "queued" end
  agent:enter(agent.run, agent, Agent.PATIENCE, function() return server.responses[ticket] end)
  agent:settle()
  if server.responses[ticket] then return records.outcome(server.responses[ticket]) end
  return nil, ("%s has not answered in %d simulated seconds"):format(path, Agent.PATIENCE), "timeout"
end

---@param seconds? number for which the script is down
function Simulation:restart(seconds)
  local agent = self:idle_agent "restart"
  if seconds ~= nil then check.argument("simulation:restart", "seconds", seconds, DURATION) end
  agent:settle()
  agent:enter(agent.stop, agent)
  agent:enter(agent.run, agent, seconds or 0)
  agent:enter(agent.start, agent)
end

---@param address string
---@param options m2m.SimulatedModbusOptions
---@return m2m.SimulatedModbusDevice
function Simulation:modbus(address, options)
  return require("m2m.test.stand_ins.modbus").add(self.peers, address, options)
end

---@param address string
---@param answer? fun(bytes: string): string?
---@return m2m.SimulatedStream
function Simulation:stream(address, answer)
  return require("m2m.test.stand_ins.stream").listen(self.agent, self.peers, address, answer)
end

---@param address string
---@return m2m.SimulatedStream?
---@return string? message
---@return string? code
function Simulation:connect(address)
  return require("m2m.test.stand_ins.stream").connect(self.agent, self.peers, address)
end

---@param program string
---@param outcome? m2m.SimulatedOutcome|function
---@return m2m.SimulatedProgram
function Simulation:process(program, outcome)
  return self.programs:add(self.agent, program, outcome)
end

---@param prefix string
---@param response? m2m.SimulatedResponse|function
---@return m2m.SimulatedSite
function Simulation:http(prefix, response)
  return self.sites:add(prefix, response)
end

function Simulation:close()
  local agent = self:idle_agent "close"
  if agent.is_closed then return end
  agent:enter(function()
    agent:run(0)
    agent:stop()
    resources.close_all()
    agent.is_closed = true
  end)
end

Simulation.__close = Simulation.close
check.methods(Simulation, "simulation",
  "advance time records delivered log set_online command restart close modbus stream connect process http")

return Simulation
