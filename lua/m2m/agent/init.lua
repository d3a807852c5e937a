-- The agent of `m2m run`: it owns the loop and the signals, and keeps a script running.

local Future = require "m2m.loop.future"
local Limits = require "m2m.agent.limits"
local Succession = require "m2m.agent.reload"
local clock = require "m2m.loop.clock"
local directory = require "m2m.state.directory"
local fallback = require "m2m.agent.reload.fallback"
local guard = require "m2m.sys.guard"
local jobs = require "m2m.loop.jobs"
local log = require "m2m.base.log"
local loop = require "m2m.loop"
local resources = require "m2m.loop.resources"
local running = require "m2m.agent.running"
local script = require "m2m.agent.script"
local sources = require "m2m.base.source"
local spawn = require "m2m.loop.spawn"
local uv = require "luv"

---@class m2m.AgentOptions
---@field path string the script's, as the user gave it
---@field arguments string[] the script's
---@field command string[] that started this process
---@field state? string the directory, if it has one
---@field memory integer
---@field time_limit number

---@class m2m.Agent
---@field options m2m.AgentOptions
---@field file m2m.Script the script at the path, as it was last loaded
---@field succession m2m.Succession
---@field updates? m2m.Updates
---@field watchdog? m2m.Watchdog
---@field failure? string why no script runs
---@field private limits m2m.Limits
---@field private changes? m2m.Lock
---@field private folder string that it was started in
---@field private ending? "stop"|"restart"
---@field private is_over? boolean
local Agent = {}
Agent.__index = Agent

local TIME_FOR_HANDLERS, TIME_TO_SEND, TIME_TO_RETURN = 3, 2, 1
-- A fault that comes back at each start must not make the agent spin.
local LEAST_UPTIME = 2

local exit = os.exit

---@param signal integer
---@param fn fun()
local function on_signal(signal, fn)
  local handle = resources.handle(uv.new_signal())
  handle:start(signal, function() jobs.protect(fn) end)
  handle:unref()
end

---@param options m2m.AgentOptions
---@param file m2m.Script
---@return m2m.Agent
function Agent.new(options, file)
  local good = options.state and fallback.find(options.state, script.identity(file))
  if good then
    log.error("%s did not load at the last reload; running the script that came before it", options.path)
    file = require("m2m.agent.application").restore(file, good)
  end
  local limits = Limits.impose(options.time_limit, options.memory)
  local self = setmetatable({
    options = options, file = file, limits = limits, folder = uv.cwd() or ".",
    succession = Succession.new(limits, options.arguments),
  }, Agent)
  loop.hosted, running.agent = true, self
  guard.end_within(uv.constants.SIGINT)
  on_signal(guard.end_within(uv.constants.SIGTERM), function() self:stop "stop" end)
  on_signal(uv.constants.SIGHUP, function() spawn(self.reload, self) end)
  function directory.on_damage(message)
    if not self.is_over then self:restart(message) end
  end
  rawset(os, "exit", function(...)
    if not self:is_trying() then return exit(...) end
    error("a script that is being tried cannot exit", 2)
  end)
  return self
end

---@private
---@return boolean whether there is a script to go back to, if the new one fails
function Agent:is_trying()
  return self.succession:is_handing_over() or self.updates ~= nil and self.updates:is_on_trial()
end

---@param state "ready"|"reloading"|"stopping"
function Agent:announce(state)
  if self.watchdog then self.watchdog[state]() end
end

---@return m2m.Script[] scripts that are known to be good, the newest first and the file last
function Agent:good_scripts()
  local scripts = self.updates and self.updates:confirmed() or {}
  scripts[#scripts + 1] = self.file
  return scripts
end

---Loads the newest good script that will load. Those that did not are given up only then, since a
---fault that stops them all, such as a missing device, is not theirs.
function Agent:load_good()
  local scripts, reports, has_run = self:good_scripts(), {}, self.succession:reigning() ~= nil
  local function on_loaded()
    for _, report in ipairs(reports) do self.updates.shelf:demote(report) end
    self:on_loaded()
  end
  local function on_failure(report, is_late)
    reports[#reports + 1] = report
    if not (has_run or scripts[2]) or not (has_run or is_late or scripts[#reports + 1]) then
      self.failure, self.is_over = report, true
      return
    end
    log.report("the script failed", report)
    if is_late or not scripts[#reports + 1] then return self:restart "its script has failed" end
    self.succession:propose { script = scripts[#reports + 1], on_loaded = on_loaded, on_failure = on_failure }
  end
  self.succession:propose { script = scripts[1], on_loaded = on_loaded, on_failure = on_failure }
end

function Agent:on_loaded()
  self:announce "ready"
  if self.updates then self.updates:report() end
end

---@private
---@param file m2m.Script
---@return m2m.Future outcome
function Agent:propose_file(file)
  local before, state, outcome = self.file, self.options.state, Future.new()
  local is_edited = script.identity(file) ~= script.identity(before)
  local function doubt()
    if state and is_edited then fallback.keep(state, script.identity(file), script.identity(before)) end
  end
  local keeps_update = self.updates and not is_edited and not self.updates.shelf:is_overridden_in(file.folder)
  local chosen = keeps_update and self.updates:confirmed()[1] or file
  local function on_loaded()
    if state then fallback.forget(state) end
    self:adopt(file)
    log.info("reloaded %s", chosen.name:sub(2))
    self:on_loaded()
    outcome:resolve(true)
  end
  local function on_failure(report, is_late)
    log.report(is_late and "the new script failed; going back" or "the new script failed to load", report)
    self:announce "ready"
    outcome:resolve(nil, report)
    if not is_late then return self.updates and self.updates.shelf:note_bad_base() end
    doubt()
    self:adopt(before)
    self:load_good()
  end
  doubt()
  self:announce "reloading"
  self.succession:propose { script = chosen, on_loaded = on_loaded, on_failure = on_failure }
  return outcome
end

---@private
---@param file m2m.Script that is now the one to fall back on
function Agent:adopt(file)
  self.file = file
  if self.updates then self.updates:rebase(file) end
end

---Reloads and installs go one at a time, since each builds on the outcome of the one before.
---@return m2m.Turn
function Agent:queue_change()
  self.changes = self.changes or require("m2m.loop.lock").new()
  return self.changes:queue()
end

---Loads the script anew, from its file. An update stays in its place for as long as that is unchanged.
---It waits.
---@return true?
---@return string? problem why the old script carries on
function Agent:reload()
  local turn <close> = self:queue_change()
  turn:wait()
  local path = self.options.path
  local file, problem = script.read(path:find "^/" and path or self.folder .. "/" .. path, path)
  problem = problem or not sources.strip(file.source):find "%S" and file.name:sub(2) .. " is empty"
    or self.ending and "the agent is stopping"
    or self.updates and self.updates:is_on_trial() and "an update is on trial; try again once it has ended"
  if not problem then return self:propose_file(file):wait() end
  log.error("cannot reload: %s", problem)
  return nil, problem
end

---Waits briefly for servers to take what is due, which for an outbox in memory is all of it.
local function send_last_records()
  local deadline = clock.now() + TIME_TO_SEND
  for _, uplink in ipairs(running.uplinks()) do uplink:drain(deadline) end
end

---Closes all. It returns only if the process is to end.
---@private
function Agent:finish()
  self.succession:close()
  resources.close_all()
  if self.ending ~= "restart" then return end
  jobs.run()
  uv.chdir(self.folder)
  local command = self.options.command
  self.failure = "cannot restart: " .. guard.exec(command[1], table.unpack(command))
end

---@param ending "stop"|"restart"
function Agent:stop(ending)
  local was_ending = self.ending
  self.ending = was_ending == "stop" and was_ending or ending
  self:announce(self.ending == "stop" and "stopping" or "reloading")
  if was_ending then return end
  spawn(function()
    Future.new():wait(0) -- the handler that asked for this returns first
    if ending == "restart" then Future.new():wait(clock.started + LEAST_UPTIME - clock.now()) end
    if self.updates then self.updates:end_trial() end
    self.succession:wind_down(TIME_FOR_HANDLERS)
    send_last_records()
    self.is_over = true
    Future.new():wait(TIME_TO_RETURN)
    -- The main chunk is turning the loop from a place that nothing can return from.
    self:finish()
    exit(self.failure == nil)
  end)
end

---@param reason string
function Agent:restart(reason)
  if not self.ending then log.warn("restarting: %s", reason) end
  self:stop "restart"
end

---@private
function Agent:on_heap_full()
  local problem = ("the script has filled its %d bytes of memory"):format(self.options.memory)
  if self.updates then self.updates:reject(problem) end
  self:restart(problem)
end

---@private
---@param turned boolean false if the last turn of the loop had nothing left
function Agent:attend(turned)
  local succession = self.succession
  local was_busy = succession:is_busy()
  if was_busy and not self.ending then succession:attend(turned) end
  if self.limits:rest() and not self.is_over then self:on_heap_full() end
  if self.ending or succession:is_busy() then return end
  if loop.take_stop() or not (turned or was_busy) then
    self.is_over = self.is_over or not (self.updates and self.updates:roll_back "it stopped the agent")
  end
end

---Runs until nothing is left, the script stops the loop, or a signal comes. See `failure` then.
function Agent:run()
  self:load_good()
  self:attend(true)
  while not self.is_over do self:attend(loop.turn(true)) end
  self:announce(self.ending == "restart" and "reloading" or "stopping")
  self:finish()
end

return Agent
