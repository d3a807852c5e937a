-- One run of a script, and all that it has started. The script gets modules of its own, whose
-- functions note what they make here, so that a reload can end exactly that.

local Environment = require "m2m.agent.reload.environment"
local Future = require "m2m.loop.future"
local check = require "m2m.base.check"
local log = require "m2m.base.log"
local resources = require "m2m.loop.resources"
local task = require "m2m.loop.task"

---@class m2m.Scope
---@field environment m2m.Environment
---@field main? m2m.MainChunk until that has ended
---@field tasks table<thread, m2m.Task>
---@field private modules table<string, table>
---@field private made table<table, integer> trees and resources, with their order
---@field private count integer
---@field private timers table<m2m.Timer, true>
---@field private sleepers table<thread, true> the tasks that are in its `m2m.sleep`
---@field private pause? m2m.Future while its timers are held
---@field private open_at_run? table[] what its main chunk left open when it called `m2m.run`
---@field private stage? "retired"|"closed"
local Scope = {}
Scope.__index = Scope

local WEAK = { __mode = "k" }
local TREE, UPLINK = "m2m.tree", "m2m.m3da.uplink"

---@param made table
local function dispose_of(made)
  if made.__name ~= TREE then return made:close() end
  for _, watcher in ipairs(made.watchers:list()) do watcher:cancel() end
end

---@private
---@param made? table
---@param ... any
---@return any ...
function Scope:own(made, ...)
  if made then self.count, self.made[made] = self.count + 1, self.count end
  if made and self.stage == "closed" then dispose_of(made) end
  return made, ...
end

---@private
---@param fn function
function Scope:fire(fn)
  while self.pause do self.pause:wait() end
  if not self.stage then return fn() end
end

---How each function that makes something is wrapped, by its kind.
---@type table<string, fun(self: m2m.Scope, make: function): function>
local WRAPPERS = {}

function WRAPPERS.resource(self, make)
  return function(...) return self:own(make(...)) end
end

function WRAPPERS.timer(self, make)
  return function(when, fn)
    local timer = make(when, type(fn) == "function" and function() self:fire(fn) end or fn)
    if self.stage then timer:cancel() else self.timers[timer] = true end
    return timer
  end
end

function WRAPPERS.task(self, make)
  return function(...)
    local spawned = make(...)
    if self.stage == "closed" then spawned:cancel() else self.tasks[spawned.thread] = spawned end
    return spawned
  end
end

---A handler that goes on for ever sleeps, so this is where one is found, whatever started it.
function WRAPPERS.sleep(self, sleep)
  return function(seconds)
    local thread = task.current()
    if not thread then return sleep(seconds) end
    if self.stage == "closed" then task.kill(thread) end
    check.argument("m2m.sleep", "seconds", seconds, check.seconds)
    self.sleepers[thread] = true
    sleep(seconds)
    self.sleepers[thread] = nil
  end
end

function WRAPPERS.run(self, run)
  return function()
    local open = {}
    for _, made in ipairs(self:list()) do open[#open + 1] = resources.is_open(made) and made or nil end
    self.open_at_run = self.main and open
    return run()
  end
end

local MAKERS = {
  m2m = {
    tree = "resource", spawn = "task", after = "timer", every = "timer", cron = "timer", sleep = "sleep",
    run = "run",
  },
  ["m2m.marathon"] = { serve = "resource", connect = "resource", mirror = "resource" },
  ["m2m.m3da"] = { uplink = "resource", listen = "resource" },
  ["m2m.mmp"] = { broker = "resource", connect = "resource", expose = "resource", mount = "resource" },
}

---@param name any
---@return table? module nil unless it is one of ours that makes things
function Scope:module(name)
  if self.modules[name] or not MAKERS[name] then return self.modules[name] end
  local module = check.merge((require(name)))
  for key, kind in pairs(MAKERS[name]) do module[key] = WRAPPERS[kind](self, module[key]) end
  self.modules[name] = module
  return module
end

---@return m2m.Scope
function Scope.new()
  local self = setmetatable({
    modules = {}, count = 0, made = setmetatable({}, WEAK), timers = setmetatable({}, WEAK),
    tasks = setmetatable({}, WEAK), sleepers = setmetatable({}, WEAK),
  }, Scope)
  self.environment = Environment.new(function(name) return self:module(name) end)
  return self
end

---@param kind? string a `__name`
---@return table[] made in order
function Scope:list(kind)
  local found = {}
  for made in pairs(self.made) do
    if not kind or made.__name == kind then found[#found + 1] = made end
  end
  table.sort(found, function(a, b) return self.made[a] < self.made[b] end)
  return found
end

---@return table<string, any> names for the shell
function Scope:conveniences()
  return {
    -- A reload ends the timers that the shell has made, but not the line that it is evaluating.
    m2m = check.merge(self:module "m2m", { sleep = require("m2m").sleep }),
    tree = self:list(TREE)[1], uplink = self:list(UPLINK)[1],
    trees = self:list(TREE), uplinks = self:list(UPLINK),
  }
end

---Under plain Lua, what follows `m2m.run()` comes after the loop. A script that counts on that would
---otherwise run on, doing nothing.
---@param has_failed boolean
function Scope:end_main(has_failed)
  local open = not has_failed and self.open_at_run or {}
  self.main, self.open_at_run = nil, nil
  for _, made in ipairs(open) do
    if not resources.is_open(made) then
      return log.warn("m2m.run() returns at once here, so the script has closed its %s too early",
        made.__name)
    end
  end
end

---@param is_held boolean whether its timers must wait, while another script loads
function Scope:hold(is_held)
  if self.pause then self.pause:resolve() end
  self.pause = is_held and Future.new() or nil
end

---@private
---@param even_awaited boolean
function Scope:cancel_tasks(even_awaited)
  for _, spawned in pairs(check.merge(self.tasks)) do
    if even_awaited or not spawned:is_awaited() then spawned:cancel() end
  end
end

---It starts nothing more of its own accord. Handlers that are running keep what they need.
function Scope:retire()
  if self.stage then return end
  self.stage = "retired"
  self:hold(false)
  for timer in pairs(self.timers) do timer:cancel() end
  if self.main then self.main:close() end
  self:cancel_tasks(false)
  for _, uplink in ipairs(self:list(UPLINK)) do uplink:end_reports() end
end

function Scope:close()
  self:retire()
  self.stage = "closed"
  self:cancel_tasks(true)
  for thread in pairs(check.merge(self.sleepers)) do task.kill(thread) end
  local made = self:list()
  for i = #made, 1, -1 do task.try("closing", dispose_of, made[i]) end
end

return Scope
