-- The agent in a simulation: it starts and stops the script, lets time pass, and raises the script's errors
-- in the test.

local Limits = require "m2m.agent.limits"
local MainChunk = require "m2m.agent.reload.main_chunk"
local Owner = require "m2m.loop.owner"
local check = require "m2m.base.check"
local clock = require "m2m.test.runtime.clock"
local log = require "m2m.base.log"
local loop = require "m2m.loop" --[[@as table]]
local new_globals = require "m2m.test.globals"
local scripts = require "m2m.agent.script"
local task = require "m2m.loop.task"
local timers = require "m2m.loop.timers"

---@class m2m.SimulatedAgent
---@field owner m2m.Owner of the latest run
---@field trees m2m.Tree[] of the latest run
---@field is_closed? boolean
---@field private path string
---@field private options m2m.SimulationOptions
---@field private surroundings m2m.OwnerOptions
---@field private limits m2m.Limits
---@field private resume function for the main chunk
---@field private main? m2m.MainChunk until that has ended
---@field private strings table the script's `string` library
---@field private outer_strings? any the test's, while it is in a call to the simulation
---@field private finish number the time that the test has asked for, which the clock may be a shade past
---@field private failure? string the first that the test has not been told of
local Agent = {}
Agent.__index = Agent

---The longest that a call of the test waits, in simulated seconds.
Agent.PATIENCE = 3600

local STRINGS = getmetatable ""

-- That of `m2m run`.
local TIME_LIMIT = 5

-- This `timers` is the simulation's own copy.
local sleep = timers.sleep
rawset(timers, "sleep", function(seconds)
  local thread = task.current()
  if thread then loop.sleep(thread, seconds) else sleep(seconds) end
end)

---@param path string
---@return m2m.Script
local function read(path)
  local script, problem = scripts.read(path)
  if not script then check.misuse("test.load: %s", problem) end
  return script --[[@as m2m.Script]]
end

---@param path string
---@param options m2m.SimulationOptions
---@param surroundings m2m.OwnerOptions
---@return m2m.SimulatedAgent agent whose script has not started
function Agent.new(path, options, surroundings)
  local self = setmetatable({
    path = path, options = options, trees = {}, strings = string, finish = clock.now(),
    surroundings = check.merge(surroundings, { folder = read(path).folder }),
  }, Agent)
  function self.surroundings.on_register(resource)
    if resource.__name == "m2m.tree" then table.insert(self.trees, resource) end
    surroundings.on_register(resource)
  end
  function log.on_failure(report) self:note_failure(report) end
  local time_limit = options.time_limit or TIME_LIMIT
  self.limits = Limits.impose(time_limit, math.maxinteger)
  self.resume = self.limits:resumer(time_limit)
  MainChunk.relay_waits()
  self:renew_owner()
  return self
end

---It is the default one, so that no task or method finds the real world either.
---@private
function Agent:renew_owner()
  self.owner = Owner.new(self.surroundings)
  Owner.set_default(self.owner)
end

---@package
---@param report string
function Agent:note_failure(report)
  self.failure = self.failure or ("%.10g s into the simulation, %s"):format(clock.elapsed(), report)
end

-- Ends a call of the test.
function Agent:__close()
  STRINGS.__index, self.outer_strings = self.outer_strings, nil
  self.limits:rest()
end

---@private
---@param ... any
---@return any ...
function Agent:raise_or_return(...)
  local failure = self.failure
  self.failure = nil
  if failure then error(failure, 0) end
  return ...
end

---@return boolean whether the simulation is running, and has called the test back
function Agent:is_inside()
  return self.outer_strings ~= nil
end

---Every call of the test that may run the script's code goes through this. It raises that code's errors.
---@param fn function
---@param ... any
---@return any ...
function Agent:enter(fn, ...)
  if self.is_closed then check.misuse "the simulation is closed" end
  if self:is_inside() then return fn(...) end
  local _ <close> = self
  -- A function that the script adds to `string` is a method of strings, but not of the test's.
  self.outer_strings, STRINGS.__index = STRINGS.__index, self.strings
  return self:raise_or_return(fn(...))
end

---@private
function Agent:resume_main()
  local has_ended, report = self.main:advance(true)
  if has_ended then self.main = nil end
  if not report then return end
  self:note_failure("the script failed: " .. report)
  self:stop()
end

---Runs the loop for that long, or until the script fails.
---@param seconds number
---@param is_done? fun(): any ends it early
function Agent:run(seconds, is_done)
  local finish = self.finish + seconds
  local is_complete = loop.run_until(finish, function()
    if self.main then self:resume_main() end
    if loop.take_stop() then self:stop() end
    return self.failure or is_done and is_done()
  end)
  if is_complete == nil then
    self:note_failure "the script is always busy: a task loops with no wait that lets time pass"
  end
  if is_complete then clock.move_to(math.max(finish, clock.now())) end
  self.finish = clock.now() <= finish + clock.ROUNDING and is_complete and finish or clock.now()
end

---Finishes what can be done with no time passing.
function Agent:settle()
  if not self:is_inside() then self:enter(self.run, self, 0) end
end

---Calls a function that may wait, and lets time pass until it returns. Its error is the test's.
---@param fn function
---@param ... any
---@return any ...
function Agent:await(fn, ...)
  local results
  task.start("the test", function(...) results = table.pack(pcall(fn, ...)) end, ...)
  if not results then self:run(Agent.PATIENCE, function() return results end) end
  if self.failure then return end
  if not results then check.misuse("the call still waits after %d simulated seconds", Agent.PATIENCE) end
  if not results[1] then check.misuse("%s", tostring(results[2])) end
  return table.unpack(results, 2, results.n)
end

---Loads the script from its file, and runs it until it has to wait for time to pass.
function Agent:start()
  local script = read(self.path)
  self:renew_owner()
  self.trees, log.errors = {}, { count = 0, recent = {} }
  require("m2m.loop.clock").started = clock.now()
  local file = script.folder and script.folder .. "/main.lua" or self.path
  local globals = new_globals(file, self.options, self.owner)
  local chunk, problem = scripts.compile(script, globals)
  if not chunk then error(problem, 0) end
  self.strings, STRINGS.__index = globals.string, globals.string
  self.main = MainChunk.new(chunk, script.name, self.options.args or {}, self.resume)
  self:run(0)
end

---Ends all that the script has started. Its handlers end where they wait, as they would with the process.
function Agent:stop()
  if self.main then self.main:close() end
  self.main = nil
  self.owner:retire()
  for _, thread in ipairs(task.disband()) do task.kill(thread) end
  self.owner:close()
  loop.take_stop()
end

return Agent
