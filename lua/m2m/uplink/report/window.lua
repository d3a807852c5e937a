-- Gathers a report's samples, and sends their aggregates at the end of each window.

local Ledger = require "m2m.tree.watch.ledger"
local Tally = require "m2m.uplink.report.tally"
local jobs = require "m2m.loop.jobs"
local options = require "m2m.uplink.report.options"
local timers = require "m2m.loop.timers"

---@class m2m.Window
---@field private recorder m2m.Recorder
---@field private aggregate m2m.Aggregates|table<string, m2m.Aggregates>
---@field private tallies m2m.Ledger
---@field private timer m2m.Interval
local Window = {}
Window.__index = Window

---@param recorder m2m.Recorder
---@param given m2m.ReportOptions
---@return m2m.Window
function Window.new(recorder, given)
  local self = setmetatable({
    recorder = recorder, aggregate = given.aggregate, tallies = Ledger.new(recorder.owner),
  }, Window)
  -- A sample that is due at the same moment goes first.
  self.timer = timers.every(given.window, function() jobs.defer(Window.flush, self) end)
  return self
end

---@private
---@param leaf string
---@param tally m2m.Tally
---@return table<m2m.Aggregate, string> paths that its aggregates are sent at
function Window:paths_of(leaf, tally)
  local names = tally:has_numbers() and options.for_key(self.aggregate, self.recorder:key_of(leaf)) or "last"
  if type(names) == "string" then return { [names] = leaf } end
  local found = {}
  for _, name in ipairs(names) do found[name] = names[2] and leaf .. "." .. name or leaf end
  return found
end

---@param leaf string
---@param value m2m.Value
function Window:take(leaf, value)
  local tally = self.tallies.entries[leaf] or Tally.new()
  if self.tallies:put(leaf, tally) then tally:add(value) end
end

---The first values are a window of their own. It has no sums, which each start would add to.
---@param sample m2m.Sample
function Window:send_baseline(sample)
  local values = {}
  for leaf, value in pairs(sample) do
    local tally = Tally.new()
    tally:add(value)
    for name, path in pairs(self:paths_of(leaf, tally)) do
      if name ~= "sum" then values[path] = tally:aggregate(name) end
    end
  end
  self.recorder:store(values)
end

---@param sample m2m.Sample
---@param is_first boolean
function Window:take_sample(sample, is_first)
  if is_first then return self:send_baseline(sample) end
  for leaf, value in pairs(sample) do self:take(leaf, value) end
end

---A leaf whose aggregates cannot be stored goes on into the next window.
function Window:flush()
  local ended, values = self.tallies.entries, {}
  self.tallies = Ledger.new(self.recorder.owner)
  for leaf, tally in pairs(ended) do
    for name, path in pairs(self:paths_of(leaf, tally)) do values[path] = tally:aggregate(name) end
  end
  local unsent = self.recorder:store(values)
  if next(unsent) == nil then return end
  for leaf, tally in pairs(ended) do
    local sent_at = self:paths_of(leaf, tally)
    -- Only part of a record may have been stored, and a sum must not count twice.
    for _, path in pairs(sent_at.sum and { sent_at.sum } or sent_at) do
      if unsent[path] ~= nil then self.tallies:put(leaf, tally) end
    end
  end
end

function Window:close()
  self.timer:cancel()
  self:flush()
end

return Window
