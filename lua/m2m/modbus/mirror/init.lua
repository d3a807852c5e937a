-- modbus.mirror: a device as a branch of the tree.
--
-- One task polls it, and has one request on the bus at a time, so devices take turns. The entries of each
-- period have a schedule, and the schedules that are due take turns too.

local Absence = require "m2m.modbus.mirror.absence"
local Alarm = require "m2m.loop.alarm"
local Branch = require "m2m.tree.mirror"
local Client = require "m2m.modbus.client"
local Plan = require "m2m.modbus.mirror.plan"
local Poller = require "m2m.modbus.mirror.poller"
local Tree = require "m2m.tree"
local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local map_entries = require "m2m.modbus.wire.entries"
local maps = require "m2m.modbus.map"
local paths = require "m2m.tree.path"
local resources = require "m2m.loop.resources"
local rights = require "m2m.tree.rights"
local spawn = require "m2m.loop.spawn"
local timers = require "m2m.loop.timers"
local write_entry = require "m2m.modbus.mirror.write"

---@class m2m.ModbusMirrorOptions: m2m.ModbusMapOptions, m2m.ModbusPlanLimits
---@field path string
---@field device? integer
---@field period? number
---@field stale_after? number
---@field writable? m2m.Writable

---@class m2m.ModbusSchedule
---@field plan m2m.ModbusPlan
---@field period number
---@field leaves m2m.Leaf[] as the plan's entries
---@field due number
---@field position integer of the next block
---@field is_read? boolean every block has had its turn, since the device was last absent
---@field must_reset? boolean its plan is out of date
---@field lifetime? number of a value, with `stale_after`
---@field expires table<integer, number> by entry, with `stale_after`

---@class m2m.ModbusMirror: m2m.ModbusSink, m2m.Resource
---@field private branch m2m.MirrorBranch
---@field private client m2m.ModbusClient
---@field private device integer
---@field private poller m2m.ModbusPoller
---@field private schedules m2m.ModbusSchedule[] the shortest period first
---@field private by_plan table<m2m.ModbusPlan, m2m.ModbusSchedule>
---@field package absence? m2m.ModbusAbsence the latest
---@field private alarm m2m.Alarm
---@field private task m2m.Task
local Mirror = { __name = "m2m.modbus.mirror" }
Mirror.__index = Mirror

local WHERE = "modbus.mirror"
local OPTIONS = check.merge(maps.OPTIONS, {
  path = check.string, device = check.integer(0, 255), period = check.period, stale_after = check.period,
  writable = rights.WRITABLE, max_count = check.integer(1, 2000), max_gap = check.integer(0, 2000),
})

---@private
---@param leaf m2m.Leaf
---@param reason string
function Mirror:withdraw(leaf, reason)
  self.branch:withdraw(leaf, ("%s is stale: %s"):format(leaf.path, reason), "stale")
end

---@param block m2m.ModbusBlock
---@param values m2m.Value[]
function Mirror:on_values(block, values)
  local branch, schedule = self.branch, self.by_plan[block.plan]
  branch:note_answer()
  branch:publish_all(schedule.leaves, values, block.first, block.last, function(leaf)
    self:withdraw(leaf, "its value is past 2^63 - 1")
  end)
  if not schedule.lifetime or branch.is_closed then return end
  local expires = clock.now() + schedule.lifetime
  for i = block.first, block.last do schedule.expires[i] = expires end
  self.alarm:set(expires)
end

---@param block m2m.ModbusBlock
---@param message string
function Mirror:on_failure(block, message)
  local schedule = self.by_plan[block.plan]
  for i = block.first, block.last do
    schedule.expires[i] = nil
    self:withdraw(schedule.leaves[i], message)
  end
end

---@package
function Mirror:expire()
  local now = clock.now()
  for _, schedule in ipairs(self.schedules) do
    for i, expires in pairs(schedule.expires) do
      if expires > now then
        self.alarm:set(expires)
      elseif schedule.leaves[i].value ~= nil then
        schedule.expires[i], schedule.is_read = nil, false
        self:withdraw(schedule.leaves[i], "it was not read in time from " .. self.client.address)
        self.branch:set_flag(true)
      end
    end
  end
end

---@private
---@return boolean whether all has been asked for in time, and the device has given any of it
function Mirror:is_fresh()
  local has_value = false
  for _, schedule in ipairs(self.schedules) do
    if not schedule.is_read then return false end
    for _, block in ipairs(schedule.plan.blocks) do has_value = has_value or block.is_read == true end
  end
  return has_value
end

---The next pass keeps to the rhythm, or starts at once if this one took too long.
---@private
---@param schedule m2m.ModbusSchedule
function Mirror:end_pass(schedule)
  schedule.position, schedule.is_read = 1, true
  schedule.due = math.max(schedule.due + schedule.period, clock.now())
  self.branch:set_flag(not self:is_fresh())
  if not schedule.must_reset then return end
  schedule.must_reset = false
  schedule.plan:reset()
end

---@private
---@param reason string
function Mirror:outlast_absence(reason)
  self.absence = Absence.new(self.poller, self.schedules[1], function()
    return self.client:bus():hold_off(self.device)
  end)
  self.branch:go_stale(reason)
  self.absence:wait()
  self.branch:note_answer()
  for _, schedule in ipairs(self.schedules) do
    schedule.due, schedule.position, schedule.is_read = clock.now(), 1, false
    for _, block in ipairs(schedule.plan.blocks) do block.retry_at = block.retry_at and 0 end
  end
end

---@private
---@param schedule m2m.ModbusSchedule
function Mirror:poll_next(schedule)
  local absence, has_recovered = self.poller:poll(schedule.plan, schedule.position)
  if absence then
    self:outlast_absence(absence)
    return
  end
  schedule.position, schedule.must_reset = schedule.position + 1, schedule.must_reset or has_recovered
  if not schedule.plan.blocks[schedule.position] then self:end_pass(schedule) end
end

---@private
function Mirror:keep_polling()
  local due = clock.now()
  while true do
    timers.sleep(math.max(0, due - clock.now()))
    due = math.huge
    for _, schedule in ipairs(self.schedules) do
      if schedule.due <= clock.now() then self:poll_next(schedule) end
    end
    for _, schedule in ipairs(self.schedules) do due = math.min(due, schedule.due) end
  end
end

---@package
---@param value m2m.Value
---@param leaf m2m.Leaf
---@return m2m.Value? done
---@return string? message
---@return string? code
function Mirror:send(value, leaf)
  for _, schedule in ipairs(self.schedules) do
    for index, own in ipairs(schedule.leaves) do
      if own == leaf then
        return write_entry(self.client, self.device, schedule.plan, index, value, leaf.path)
      end
    end
  end
end

---@private
---@param entry m2m.ModbusEntry
---@param is_whole boolean
---@return m2m.Leaf
function Mirror:define(entry, is_whole)
  local writable = entry.writable
  if entry.area == "input" or entry.area == "discrete" then writable = false end
  return self.branch:define(entry.name, entry, map_entries.leaf_type(entry, is_whole).name, writable)
end

---@private
---@param entries m2m.ModbusEntry[]
---@param options m2m.ModbusMirrorOptions
function Mirror:make_schedules(entries, options)
  local own_period, by_period, schedule_of, places = options.period or 1, {}, {}, {}
  for _, entry in ipairs(entries) do
    local period = entry.period or own_period
    by_period[period] = by_period[period] or {}
    table.insert(by_period[period], entry)
  end
  for i, period in ipairs(check.sorted_keys(by_period)) do
    local plan, sorted = Plan.new(by_period[period], options)
    local schedule = {
      plan = plan, period = period, due = clock.now(), position = 1,
      lifetime = options.stale_after and options.stale_after + math.max(0, period - own_period),
      leaves = {}, expires = {},
    }
    self.schedules[i], self.by_plan[plan], schedule_of[period] = schedule, schedule, schedule
    for index, entry in ipairs(sorted) do places[entry] = index end
  end
  for _, entry in ipairs(entries) do
    local schedule, index = schedule_of[entry.period or own_period], places[entry]
    schedule.leaves[index] = self:define(entry, schedule.plan.fields:is_whole(index))
  end
end

---@param tree m2m.Tree
---@param client m2m.ModbusClient
---@param options m2m.ModbusMirrorOptions
---@return m2m.ModbusMirror?
---@return string? message
---@return string? code
function Mirror.open(tree, client, options)
  check.argument(WHERE, "tree", tree, Tree.EXPECTED)
  check.argument(WHERE, "client", client, Client.EXPECTED)
  options = check.options(WHERE, options, OPTIONS)
  local path, device = paths.check(WHERE, options.path), client:check_device(WHERE, options.device)
  local entries, message, code = maps.load_or_warn(WHERE, options, function(entry)
    return Branch.find_clash(path, entry.name)
  end)
  if not entries then return nil, message, code end
  local self = setmetatable({ client = client, device = device, schedules = {}, by_plan = {} }, Mirror)
  self.branch = Branch.new(tree, "modbus", client.address, options, function(...) return self:send(...) end)
  self.branch.is_back = function() return self.absence:look_before_write() end
  self.poller, self.alarm = Poller.new(client, device, self), Alarm.new(function() self:expire() end)
  self:make_schedules(entries, options)
  self.branch:start()
  self.task = spawn(self.keep_polling, self)
  return resources.add(self)
end

---The branch stays, and is stale. The client stays open.
function Mirror:close()
  if not resources.remove(self) then return end
  self.task:cancel()
  self.alarm:set(nil)
  self.branch:close()
end

Mirror.__close = Mirror.close
check.methods(Mirror, "mirror", "close")

return Mirror
