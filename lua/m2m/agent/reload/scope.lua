-- One run of a script: its globals, its main chunk, and the owner of all that it has started.

local Environment = require "m2m.agent.reload.environment"
local Owner = require "m2m.loop.owner"
local check = require "m2m.base.check"
local log = require "m2m.base.log"
local m2m = require "m2m"
local resources = require "m2m.loop.resources"

---@class m2m.Scope
---@field owner m2m.Owner
---@field environment m2m.Environment
---@field main? m2m.MainChunk until that has ended
---@field private open_at_run m2m.Resource[] what its main chunk had open when it called `m2m.run`
local Scope = {}
Scope.__index = Scope

---@param text m2m.Script
---@return m2m.Scope
function Scope.new(text)
  local self = setmetatable({ open_at_run = {} }, Scope)
  self.owner = Owner.new { folder = text.folder, on_run = function() self:note_open() end }
  self.environment = Environment.new(function(module) return self.owner:copy_of(module) end, text)
  return self
end

---@package
function Scope:note_open()
  if not self.main then return end
  self.open_at_run = {}
  for _, resource in ipairs(self.owner:list()) do
    if resources.is_open(resource) then table.insert(self.open_at_run, resource) end
  end
end

---Under plain Lua, what follows `m2m.run()` comes after the loop. A script that counts on that would
---otherwise run on, doing nothing.
---@param has_failed boolean
function Scope:end_main(has_failed)
  local were_open = self.open_at_run
  self.main, self.open_at_run = nil, {}
  if has_failed then return end
  for _, resource in ipairs(were_open) do
    if not resources.is_open(resource) then
      log.warn("m2m.run() returns at once here, so the script has closed its %s too early", resource.__name)
      return
    end
  end
end

---@return table<string, any> names for the shell
function Scope:conveniences()
  local trees, uplinks = self.owner:list "m2m.tree", {}
  for _, uplink in ipairs(self.owner:list "m2m.uplink") do
    if resources.is_open(uplink) then uplinks[#uplinks + 1] = uplink end
  end
  return {
    -- A reload ends the timers that the shell has made, but not the line that it is evaluating.
    m2m = check.merge(self.owner:copy_of(m2m), { sleep = m2m.sleep }),
    tree = trees[1], uplink = uplinks[1], trees = trees, uplinks = uplinks,
  }
end

function Scope:retire()
  if self.main then self.main:close() end
  self.owner:retire()
end

function Scope:close()
  self:retire()
  self.owner:close()
end

return Scope
