-- uplink:report: sends part of a tree by itself, at a period, as it changes, or summed up by window.

local Recorder = require "m2m.uplink.report.recorder"
local Row = require "m2m.uplink.report.row"
local Sampler = require "m2m.tree.watch.sampler"
local Window = require "m2m.uplink.report.window"
local check = require "m2m.base.check"
local log = require "m2m.base.log"
local options = require "m2m.uplink.report.options"
local paths = require "m2m.tree.path"
local resources = require "m2m.loop.resources"
local samples = require "m2m.tree.watch.samples"

---@class m2m.Report
---@field closed boolean
---@field private recorder m2m.Recorder
---@field private gatherer? m2m.Window|m2m.Row without one, each sample is a record
---@field private sampler m2m.Sampler
---@field private watcher? m2m.Watcher
local Report = { __name = "m2m.m3da.report", OPTIONS = options.EXPECTED }
Report.__index = Report

---Leaves may be defined later, so a name that is mistyped cannot be misuse.
---@private
---@param tree m2m.Tree
---@param path string
---@param given m2m.ReportOptions
function Report:warn_of_unknown_names(tree, path, given)
  local owner, node = self.recorder.owner, tree:find(path)
  if not node then return log.warn("%s has nothing to send yet: the path does not exist", owner) end
  if node.kind == "leaf" then self.recorder:note(path) end
  for _, name in ipairs { "deadband", "aggregate" } do
    for key in pairs(options.keys_of(given[name])) do
      local named = paths.join(self.recorder.base, key)
      local above = given.window and tree:find((paths.split(named))) -- the leaf, of "temperature.min"
      if not (tree:find(named) or above and above.kind == "leaf") then
        log.warn("%s has no key '%s', which its '%s' names", owner, key, name)
      end
    end
  end
end

---@private
---@param sample m2m.Sample
---@param is_first boolean
function Report:take_sample(sample, is_first)
  for leaf in pairs(sample) do self.recorder:note(leaf) end
  if self.gatherer then self.gatherer:take_sample(sample, is_first) else self.recorder:store(sample) end
end

---@private
---@param path string
---@param value any
function Report:take_change(path, value)
  for leaf, leaf_value in pairs(samples.of(path, value)) do
    self.sampler:supersede(leaf)
    self.recorder:note(leaf)
    self.gatherer:take(leaf, leaf_value)
  end
end

---@param tree m2m.Tree
---@param path string
---@param given m2m.ReportOptions checked against `Report.OPTIONS`
---@param send m2m.Send must not wait; its path is "" for a leaf at the top of the tree
---@return m2m.Report
function Report.start(tree, path, given, send)
  local problem = options.find_contradiction(given)
  if problem then check.misuse("uplink:report: %s", problem) end
  local recorder = Recorder.new(path, given, send)
  local self = resources.add(setmetatable({ closed = false, recorder = recorder }, Report))
  self.sampler = Sampler.start(recorder.owner, tree, path, given.period, function(sample, is_first)
    if is_first then self:warn_of_unknown_names(tree, path, given) end
    self:take_sample(sample, is_first)
  end)
  self.gatherer = given.window and Window.new(recorder, given)
  if not given.period then
    self.gatherer = self.gatherer or Row.new(recorder)
    self.watcher = tree.watchers:add(path, function(value, changed) self:take_change(changed, value) end)
  end
  return self
end

---Sends what it has gathered, and stops.
---@return boolean was_open
function Report:close()
  if not resources.remove(self) then return false end
  self.closed = true
  self.sampler:cancel()
  if self.watcher then self.watcher:cancel() end
  if self.gatherer then self.gatherer:close() end
  return true
end

Report.cancel, Report.__close = Report.close, Report.close
check.methods(Report, "report", "cancel close")

return Report
