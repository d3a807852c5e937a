-- The fleet's chores: expiring commands, retention, and clearing removed devices away. Each works in
-- short slices, with a commit and a turn of the loop between them.

local clock = require "m2m.loop.clock"
local timers = require "m2m.loop.timers"

local upkeep = {}

local SLICE = 2000 -- values
local COMMANDS_PER_SLICE = 100
local SWEEP_PERIOD = 60

---@param fleet m2m.Fleet
---@return boolean may_go_on
local function rest(fleet)
  local kept = fleet.store:settle()
  timers.sleep(0)
  return kept ~= nil and not fleet.closed
end

---@param fleet m2m.Fleet
local function expire_commands(fleet)
  repeat
    local overdue = fleet.store.commands:overdue(clock.wall(), COMMANDS_PER_SLICE)
    for _, command in ipairs(overdue) do
      fleet:finish_command(command.id, "expired", command.has_left
        and "the device never answered; it may have run" or "the device did not come in time")
    end
  until not (overdue[1] and rest(fleet))
end

---@param fleet m2m.Fleet
local function clear_removed(fleet)
  local store = fleet.store
  repeat
    local id = store.devices:next_removed()
    if id and store.commands:clear(id) and store.history:clear(id, SLICE) then store.devices:clear(id) end
  until not (id and rest(fleet))
end

---@param fleet m2m.Fleet
---@param retention number
local function sweep(fleet, retention)
  local before, from = clock.wall() - retention, 0
  repeat from = fleet.store.history:expire(before, from, SLICE) until not (from and rest(fleet))
end

---@param fleet m2m.Fleet
---@param retention? number
---@return m2m.Interval[] timers
function upkeep.start(fleet, retention)
  return {
    timers.every(1, function()
      fleet.store:probe()
      fleet.rollout:attend()
      expire_commands(fleet)
    end),
    timers.every(1, function() clear_removed(fleet) end),
    retention and timers.after(0, function() sweep(fleet, retention) end),
    retention and timers.every(math.min(SWEEP_PERIOD, math.max(1, retention / 10)), function()
      sweep(fleet, retention)
    end),
  }
end

return upkeep
