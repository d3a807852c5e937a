-- Stand-ins for the programs that a simulated script runs. process/child.lua has the interface.

local Future = require "m2m.loop.future"
local Network = require "m2m.test.network"
local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local jobs = require "m2m.loop.jobs"
local loop = require "m2m.loop"
local signals = require("luv").constants
local task = require "m2m.loop.task"

---@class m2m.SimulatedOutcome
---@field status? integer
---@field stdout? string
---@field stderr? string
---@field delay? number

---@class m2m.SimulatedRun
---@field argv string[]
---@field input string

---@class m2m.SimulatedProgram
---@field runs m2m.SimulatedRun[]
---@field package agent m2m.SimulatedAgent
---@field package outcome m2m.SimulatedOutcome|function
---@field package children table<m2m.SimulatedChild, true> that are running
local Program = { __name = "m2m.simulation.program" }
Program.__index = Program

---@class m2m.SimulatedChild: m2m.Child, m2m.Receiver
---@field package program m2m.SimulatedProgram
---@field package run m2m.SimulatedRun
---@field package ends table<string, m2m.MemoryStream> its own, of each pipe
local Child = {}
Child.__index = Child

---@class m2m.SimulatedPrograms
---@field private by_name table<string, m2m.SimulatedProgram>
---@field private last_pid integer
local Programs = {}
Programs.__index = Programs

local WHERE = "simulation:process"
local OUTCOME = {
  status = check.integer(0, 255), stdout = check.string, stderr = check.string, delay = check.seconds,
}
local SIGNALLED = 128
local HARMLESS = { [signals.SIGSTOP] = true, [signals.SIGCONT] = true }

---@param bytes string
function Child:on_data(bytes)
  self.run.input = self.run.input .. bytes
end

function Child.on_end() end

---@package
---@param status integer
---@param signal? integer
function Child:finish(status, signal)
  self.program.children[self] = nil
  for _, pipe in pairs(self.ends) do pipe:close() end
  self.exit:resolve(status, signal)
end

---@param number integer
function Child:signal(number)
  if not HARMLESS[number] then self:finish(SIGNALLED + number, number) end
end

function Child:stop()
  self:signal(signals.SIGTERM)
end

---@package
function Child:begin()
  local outcome = self.program.outcome
  if type(outcome) == "function" then
    outcome = check.options(WHERE, outcome(self.run.argv, self.run.input), OUTCOME)
  end
  self.ends.stdout:write(outcome.stdout or "")
  self.ends.stderr:write(outcome.stderr or "")
  loop.at(clock.now() + (outcome.delay or 0), function() self:finish(outcome.status or 0) end)
end

---@param bytes string for the standard output of each run that has not ended
function Program:write(bytes)
  check.argument("program:write", "bytes", bytes, check.string)
  self.agent:settle()
  for child in pairs(self.children) do child.ends.stdout:write(bytes) end
  self.agent:settle()
end

check.methods(Program, "program", "write")

---@return m2m.SimulatedPrograms
function Programs.new()
  return setmetatable({ by_name = {}, last_pid = 1000 }, Programs)
end

---@param agent m2m.SimulatedAgent
---@param name string
---@param outcome? m2m.SimulatedOutcome|function
---@return m2m.SimulatedProgram
function Programs:add(agent, name, outcome)
  check.argument(WHERE, "program", name, check.text)
  if type(outcome) ~= "function" then outcome = check.options(WHERE, outcome, OUTCOME) end
  self.by_name[name] = setmetatable({ runs = {}, agent = agent, outcome = outcome, children = {} }, Program)
  return self.by_name[name]
end

---@param command m2m.Command
---@return m2m.Child?
---@return string? message
---@return string? code
function Programs:start(command)
  local path = command.argv[1]
  local program = self.by_name[path] or self.by_name[path:match "[^/]*$"]
  if not program then
    return nil, ("cannot run %s: the test has no stand-in for it"):format(path), "not_found"
  end
  self.last_pid = self.last_pid + 1
  local child = setmetatable({
    pid = self.last_pid, exit = Future.new(), program = program, run = { argv = command.argv, input = "" },
    ends = {},
  }, Child)
  for _, name in ipairs { "stdin", "stdout", "stderr" } do
    child[name], child.ends[name] = Network.pair("pipe", "pipe")
  end
  table.insert(program.runs, child.run)
  program.children[child] = true
  child.ends.stdin:start(child)
  -- A later job, so that the input which the script writes at once has come.
  jobs.defer(function() task.try("the stand-in for " .. path, child.begin, child) end, true)
  return child
end

return Programs
