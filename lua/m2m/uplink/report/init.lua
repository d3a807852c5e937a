-- uplink:report: sends part of a tree by itself, at a period, as it changes, or summed up by window.
--
-- A sampler feeds the report. Its values reach `store` through a `Window` if there is one, at once if they
-- are polled, and otherwise through a `ChangeBuffer`. Until then they go by their whole paths: only a body
-- has keys. A value counts as sent once `send` has accepted it. `store` returns those that failed, and the
-- window or the buffer keeps them for another try. Neither sending nor closing waits.
--
-- A leaf that is stale has the value null, which is never sent twice in a row.

local Sampler = require "m2m.tree.watch.sampler"
local check = require "m2m.base.check"
local decimal = require "m2m.base.decimal"
local log = require "m2m.base.log"
local null = require("m2m.core").bysant.null
local paths = require "m2m.tree.path"
local resources = require "m2m.loop.resources"
local samples = require "m2m.tree.watch.samples"
local task = require "m2m.loop.task"

---@alias m2m.Send fun(path: string, body: table): true?, string?, string?

---@class m2m.ReportOptions
---@field period? number
---@field on_change? boolean
---@field deadband? number|table<string, number>
---@field window? number
---@field align? boolean
---@field precision? number|table<string, number> the uplink applies it
---@field aggregate? m2m.Aggregates|table<string, m2m.Aggregates>

---@param option any
---@return boolean
local function is_by_key(option)
  return type(option) == "table" and type((next(option))) == "string"
end

---@param test fun(value: any): any
---@return fun(option: any): any test of one such value, or of such values by key
local function one_or_by_key(test)
  return function(option)
    if not is_by_key(option) then return test(option) end
    for key, value in pairs(option) do
      if type(key) ~= "string" or not test(value) then return false end
    end
    return true
  end
end

local AGGREGATE = check.one_of("min", "max", "mean", "sum", "last", "time_mean")

---@param names any
---@return boolean valid whether it is one aggregate, or a list of different ones
local function are_aggregates(names)
  if type(names) ~= "table" then return AGGREGATE.test(names) end
  if not check.list.test(names) then return false end
  local seen = {}
  for _, name in ipairs(names) do
    if seen[name] or not AGGREGATE.test(name) then return false end
    seen[name] = true
  end
  return #names > 0
end

local OPTIONS = {
  period = check.period, on_change = check.boolean, window = check.period, align = check.boolean,
  deadband = check.expect("a number, 0 or more, or such numbers by key", one_or_by_key(check.seconds.test)),
  aggregate = check.expect(AGGREGATE.wanted .. ", a list of those, or either by key",
    one_or_by_key(are_aggregates)),
}
OPTIONS.aggregate.choices = AGGREGATE.choices

---@param options m2m.ReportOptions
---@return string? problem
local function find_contradiction(options)
  if options.window and not options.aggregate then return "'window' needs 'aggregate'" end
  if options.aggregate and not options.window then return "'aggregate' needs 'window'" end
  if options.align and not options.window then return "'align' needs 'window'" end
  if options.align and not math.tointeger(options.window) then
    return "'align' needs a 'window' of whole seconds"
  end
  if options.on_change ~= false then return nil end
  if options.deadband then return "'deadband' sends only changes, so 'on_change' cannot be false" end
  if not (options.period or options.window) then return "'on_change' is false, so it needs 'period'" end
end

---@class m2m.Report: m2m.Resource
---@field closed boolean
---@field owner string names it in the log
---@field private path string
---@field private base string the path of its records, which their keys are below
---@field private send m2m.Send
---@field private deadband? number|table<string, number>
---@field private last_sent? m2m.LeafMap only if it sends nothing but changes
---@field private nulls table<string, true?> the paths whose last value sent was null
---@field private buffer? m2m.Window|m2m.ChangeBuffer without one, each sample is a record
---@field private is_rounded boolean
---@field sampler m2m.Sampler
---@field private watcher? m2m.Watcher
local Report = { __name = "m2m.report", OPTIONS = OPTIONS }
Report.__index = Report

---@return m2m.LeafMap
function Report:new_map()
  return self.sampler:new_map(self.owner)
end

---A report of one leaf goes to the branch above it. Under a mount, only a value shows what is a leaf.
---@private
---@param leaf string
function Report:rebase(leaf)
  if leaf == self.path then self.base = leaf:match "^(.*)%." or "" end
end

---@param option any one setting for all leaves, or settings by key
---@param path string
---@return any setting for the path's key, or else for the nearest branch above it
function Report:setting_for(option, path)
  if not is_by_key(option) then return option end
  local key = paths.below(self.base, path) --[[@as string]]
  while key ~= "" and option[key] == nil do key = paths.split(key) end
  return option[key]
end

---@param path string
---@param value m2m.Sampled
---@return boolean
function Report:should_send(path, value)
  if value == null then
    -- A record whose own time is null could not be stored.
    local key = paths.below(self.base, path)
    return not self.nulls[path] and key ~= "timestamp" and key ~= "timestamps"
  end
  if not self.last_sent then return true end
  local last = self.last_sent.entries[path]
  if samples.same(last, value) then return false end
  local deadband = self:setting_for(self.deadband, path)
  if not deadband or type(last) ~= "number" or type(value) ~= "number" then return true end
  if self.sampler:may_be_f32(path) then
    value, last = self.sampler:as_written(path, value), self.sampler:as_written(path, last)
  end
  return not decimal.is_within(value, last, deadband)
end

---@private
---@param path string
---@param value m2m.Sampled
function Report:note_sent(path, value)
  self.nulls[path] = value == null or nil
  if self.last_sent then self.last_sent:put(path, value, true) end
end

---Stores those of the values that should be sent, as one record if they fit in one.
---@param values m2m.Sample
---@param time? integer of the record, if that is not the present
---@return m2m.Sample failed those that could not be stored, but may be on another try
function Report:store(values, time)
  local wanted, failed = {}, {}
  for path, value in pairs(values) do
    if self:should_send(path, value) then wanted[#wanted + 1] = path end
  end
  if self.last_sent then self.last_sent:make_room(values) end
  if not wanted[1] then return failed end

  -- It fails only by size, so that a part which cannot be stored stops no other.
  local function store_part(part)
    local body = { timestamp = time }
    for _, path in ipairs(part) do
      local value = values[path]
      body[paths.below(self.base, path)] = self.is_rounded and self.sampler:as_written(path, value) or value
    end
    local stored, message, code = task.try(self.owner, self.send, self.base, body)
    if code == "too_large" then return nil, message, code end
    if not stored then
      log.limited("%s could not be stored: %s", self.owner, message)
      for _, path in ipairs(part) do failed[path] = values[path] end
    else
      for _, path in ipairs(part) do self:note_sent(path, values[path]) end
    end
    return true
  end

  local fits, message = store_part(wanted)
  if not fits then
    require "m2m.uplink.split"(wanted, message, store_part, function(path, problem)
      log.limited("%s leaves out %s: %s", self.owner, path, problem)
    end)
  end
  return failed
end

---@param tree m2m.Tree
---@param path string
---@param has_window boolean a window adds names to a leaf's path, as in "temperature.min"
---@return boolean
local function can_be_sent(tree, path, has_window)
  if tree:find(path) then return true end
  if not has_window then return false end
  local above = tree:find((paths.split(path)))
  return above ~= nil and above.kind == "leaf"
end

---Leaves may be defined later, so a name that is mistyped cannot be misuse.
---@private
---@param tree m2m.Tree
---@param options m2m.ReportOptions
function Report:warn_of_unknown_names(tree, options)
  local node = tree:find(self.path)
  if not node then
    log.warn("%s has nothing to send yet: the path does not exist", self.owner)
    return
  end
  if node.kind == "leaf" then self:rebase(self.path) end
  for _, name in ipairs { "deadband", "aggregate" } do
    for key in pairs(is_by_key(options[name]) and options[name] or {}) do
      if not can_be_sent(tree, paths.join(self.base, key), options.window ~= nil) then
        log.warn("%s has no key '%s', which its '%s' names", self.owner, key, name)
      end
    end
  end
end

---@private
---@param tree m2m.Tree
---@param options m2m.ReportOptions
function Report:start_sampling(tree, options)
  self.sampler:poll(self.owner, options.period, function(sample, is_first)
    if is_first then self:warn_of_unknown_names(tree, options) end
    if sample[self.path] ~= nil then self:rebase(self.path) end
    if self.buffer then self.buffer:add_sample(sample, is_first) else self:store(sample) end
  end)
  if options.window then self.buffer = require("m2m.uplink.report.window").new(self, options) end
  if options.period then return end
  self.buffer = self.buffer or require("m2m.uplink.report.changes").new(self)
  self.watcher = self.sampler:watch(function(leaf, value)
    self:rebase(leaf)
    self.buffer:add(leaf, value)
  end)
end

---@param tree m2m.Tree
---@param path string
---@param options m2m.ReportOptions checked against `Report.OPTIONS`
---@param send m2m.Send must not wait; its path is "" for a leaf at the top of the tree
---@return m2m.Report
function Report.start(tree, path, options, send)
  local problem = find_contradiction(options)
  if problem then check.misuse("uplink:report: %s", problem) end
  local self = setmetatable({
    closed = false, owner = ("the report of '%s'"):format(path), path = path, base = path, send = send,
    deadband = options.deadband, sampler = Sampler.new(tree, path, "stale"), nulls = {},
    is_rounded = options.precision ~= nil,
  }, Report)
  local is_timed = options.period or options.window
  if options.on_change or options.deadband or not is_timed then self.last_sent = self:new_map() end
  resources.add(self)
  self:start_sampling(tree, options)
  return self
end

---Sends what it has gathered, and stops.
---@return boolean was_open
function Report:close()
  if not resources.remove(self) then return false end
  self.closed = true
  self.sampler:stop_polling()
  if self.watcher then self.watcher:cancel() end
  if self.buffer then self.buffer:close() end
  return true
end

Report.cancel, Report.__close = Report.close, Report.close
check.methods(Report, "report", "cancel close")

return Report
