-- Which script runs. A new one loads beside the old one and takes over what it asks for. If it
-- fails, it is closed and the old one carries on; if not, the old one finishes its requests and ends.

local Future = require "m2m.loop.future"
local MainChunk = require "m2m.agent.reload.main_chunk"
local Scope = require "m2m.agent.reload.scope"
local clock = require "m2m.loop.clock"
local loans = require "m2m.loop.handover"
local loop = require "m2m.loop"
local script = require "m2m.agent.script"
local spawn = require "m2m.loop.spawn"
local task = require "m2m.loop.task"

---Neither function may wait.
---@class m2m.Candidate
---@field script m2m.Script
---@field on_loaded fun()
---@field on_failure fun(report: string, is_late: boolean) late if the old script has gone by then

---@class m2m.Reign
---@field candidate m2m.Candidate
---@field scope m2m.Scope
---@field timer? m2m.Timer
---@field is_patient? boolean its main chunk has been waiting for long enough to count as loaded
---@field old_handlers? thread[] those that were running before it began
---@field new_handlers? m2m.NewHandlers while it loads beside another

---@class m2m.Succession
---@field private limits m2m.Limits
---@field private arguments string[]
---@field private candidates m2m.Candidate[]
---@field private current? m2m.Reign
---@field private loading? m2m.Reign
---@field private retiring table<m2m.Scope, true>
---@field private earlier table<thread, true> tasks that belong to a script before the latest
local Succession = {}
Succession.__index = Succession

-- A main chunk that still waits after this long is taken for the script's own loop.
local TIME_TO_LOAD = 5
-- The old script is frozen while a new main chunk runs, so that has a limit, below a watchdog's usual one.
local TIME_WITHOUT_WAITING = 20
local TIME_TO_FINISH, POLL = 5, 0.02

local function keep_loop_awake()
  loop.at(0, function() end)
end

---@param limits m2m.Limits
---@param arguments string[]
---@return m2m.Succession
function Succession.new(limits, arguments)
  MainChunk.relay_waits()
  return setmetatable({
    limits = limits, arguments = arguments, candidates = {}, retiring = {},
    earlier = setmetatable({}, { __mode = "k" }),
  }, Succession)
end

---It is loaded between two turns of the loop, after any that came before it.
---@param candidate m2m.Candidate
function Succession:propose(candidate)
  table.insert(self.candidates, candidate)
  keep_loop_awake()
end

---@return m2m.Scope?
---@return m2m.Script?
function Succession:reigning()
  local reign = self.current or self.loading
  return reign and reign.scope, reign and reign.candidate.script
end

---@param candidate m2m.Candidate
---@return boolean whether the running task may be that script's, and is not left over from another
function Succession:is_running(candidate)
  local reign = self.loading or self.current
  return reign ~= nil and reign.candidate == candidate and not self.earlier[coroutine.running()]
end

---May wait.
---@param threads thread[]
---@param seconds number
local function await_end(threads, seconds)
  local deadline = clock.now() + seconds
  for _, thread in ipairs(threads) do
    while coroutine.status(thread) ~= "dead" and clock.now() < deadline do Future.new():wait(POLL) end
  end
end

---Runs as a task.
---@private
---@param scope m2m.Scope
---@param old_handlers thread[]
---@param new_handlers m2m.NewHandlers
function Succession:see_off(scope, old_handlers, new_handlers)
  self.retiring[scope], self.earlier[coroutine.running()] = true, true
  scope:retire()
  new_handlers:stop()
  await_end(new_handlers:exclude_from(task.disband()), TIME_TO_FINISH)
  for _, thread in ipairs(old_handlers) do task.kill(thread) end
  scope:close()
  self.retiring[scope] = nil
end

---@private
---@param report? string of its error
function Succession:conclude(report)
  local new, old = self.loading, self.current
  self.loading = nil
  if new.timer then new.timer:cancel() end
  if report then
    new.scope.environment:step_aside()
    new.scope:close()
    if old then
      new.new_handlers:stop()
      old.scope.environment:enter()
      old.scope.owner:resume()
    end
    loans.end_hand_over(false)
    loop.take_stop() -- it has no say any more
    keep_loop_awake() -- the old main chunk may have been woken meanwhile
    return new.candidate.on_failure(report, false)
  end
  self.current = new
  loans.end_hand_over(true)
  if old then spawn(self.see_off, self, old.scope, new.old_handlers, new.new_handlers) end
  new.old_handlers, new.new_handlers = nil, nil
  new.candidate.on_loaded()
  collectgarbage() -- loading leaves garbage that an idle agent would never collect
end

---@private
---@param candidate m2m.Candidate
function Succession:begin(candidate)
  local scope, old = Scope.new(candidate.script), self.current
  local chunk, problem = script.compile(candidate.script, scope.environment.globals)
  if not chunk then return candidate.on_failure(problem, false) end
  local reign = { candidate = candidate, scope = scope, old_handlers = task.disband() }
  if old then
    for _, thread in ipairs(reign.old_handlers) do self.earlier[thread] = true end
    for thread in pairs(old.scope.owner.tasks) do self.earlier[thread] = true end
    old.scope.owner:pause()
    old.scope.environment:step_aside()
  end
  scope.environment:enter()
  loans.begin_hand_over()
  local resume = self.limits:resumer(old and TIME_WITHOUT_WAITING)
  scope.main, self.loading = MainChunk.new(chunk, candidate.script.name, self.arguments, resume), reign
  if old then
    reign.new_handlers = require("m2m.agent.reload.new_handlers").observe(scope.owner, scope.main.thread)
  end
  self:advance(true)
  if self.loading ~= reign then return end
  reign.timer = loop.at(clock.now() + TIME_TO_LOAD, function() reign.is_patient = true end)
end

---@private
---@param turned boolean
function Succession:advance(turned)
  local reign = self.loading or self.current
  local main = reign and reign.scope.main
  if not main then return end
  local has_ended, report = main:advance(turned)
  if has_ended then reign.scope:end_main(report ~= nil) end
  if reign == self.loading then
    if has_ended or reign.is_patient then self:conclude(report) end
  elseif report then
    reign.candidate.on_failure(report, true)
  end
end

---Call it after each turn of the loop, and outside any task.
---@param turned boolean false if the loop had nothing left
function Succession:attend(turned)
  self:advance(turned)
  if not self.loading and self.candidates[1] then self:begin(table.remove(self.candidates, 1)) end
  if not self.loading and self.candidates[1] then keep_loop_awake() end
end

---@return boolean whether a script is loading beside another
function Succession:is_handing_over()
  return self.loading ~= nil and self.current ~= nil
end

---@return boolean whether a main chunk is running, or is yet to run
function Succession:is_busy()
  local reign = self.loading or self.current
  return reign ~= nil and reign.scope.main ~= nil or self.candidates[1] ~= nil
end

---Takes no more scripts, and lets the handlers that are running return. May wait.
---@param seconds number
function Succession:wind_down(seconds)
  self.candidates = {}
  for _, reign in pairs { self.current, self.loading } do reign.scope:retire() end
  await_end(task.disband(), seconds)
end

function Succession:close()
  for _, reign in pairs { self.current, self.loading } do self.retiring[reign.scope] = true end
  for _, thread in ipairs(task.disband()) do task.kill(thread) end
  for scope in pairs(self.retiring) do scope:close() end
end

return Succession
