-- Reads a path on the next turn of the loop, and then at each period if it has one.

local log = require "m2m.base.log"
local loop = require "m2m.loop"
local samples = require "m2m.tree.watch.samples"
local task = require "m2m.loop.task"
local timers = require "m2m.loop.timers"

---@alias m2m.SampleHandler fun(sample: m2m.Sample, is_first: boolean)

---@class m2m.Sampler
---@field private tree m2m.Tree
---@field private path string
---@field private on_sample? m2m.SampleHandler nil once cancelled
---@field private first m2m.Timer
---@field private interval? m2m.Interval
---@field private newer? table<string, true> leaves that have changed since the read in progress began
---@field private sample? m2m.Sample while it is being handed over
---@field private has_read? boolean
local Sampler = {}
Sampler.__index = Sampler

---@private
function Sampler:read()
  if self.newer then return end
  self.newer = {}
  local sample = task.try("reading " .. self.path, samples.read, self.tree, self.path) or {}
  for path in pairs(self.newer) do sample[path] = nil end
  local is_first = not self.has_read
  self.newer, self.sample, self.has_read = nil, sample, true
  if self.on_sample then self.on_sample(sample, is_first) end
  self.sample = nil
end

---@param owner string names it in the log
---@param tree m2m.Tree
---@param path string
---@param period? number
---@param on_sample m2m.SampleHandler
---@return m2m.Sampler
function Sampler.start(owner, tree, path, period, on_sample)
  local self = setmetatable({ tree = tree, path = path, on_sample = on_sample }, Sampler)
  self.first = loop.at(0, function()
    local silent = not period and samples.find_silent(tree, path)
    if silent then
      log.warn("%s needs a 'period' to see %s change, since a 'get' handler gives it", owner, silent)
    end
    self:read()
  end)
  self.interval = period and timers.every(period, function() self:read() end)
  return self
end

---Leaves can change while a read waits, or while its sample is handed over, which must not undo that.
---@param path string of a leaf that has just changed
function Sampler:supersede(path)
  if self.newer then self.newer[path] = true end
  if self.sample then self.sample[path] = nil end
end

function Sampler:cancel()
  self.on_sample = nil
  self.first:cancel()
  if self.interval then self.interval:cancel() end
end

return Sampler
