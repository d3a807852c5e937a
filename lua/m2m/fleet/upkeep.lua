-- The fleet's chores: expiring commands, retention, and clearing removed devices away. Each works in
-- short slices, with a commit and a turn of the loop between them.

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
    local now = fleet.clock_guard:trusted_time()
    local overdue = now and fleet.store.commands:overdue(now, COMMANDS_PER_SLICE) or {}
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
  local now = fleet.clock_guard:trusted_time()
  if not now then return end
  local before, from = now - retention, 0
  repeat from = fleet.store.history:expire(before, from, SLICE) until not (from and rest(fleet))
end

---After a jump of the clock, commands that seemed overdue may be due again.
---@param fleet m2m.Fleet
function upkeep.offer_commands(fleet)
  fleet.store:after_commit(function()
    for _, device in ipairs(fleet.store.commands:waiting_devices()) do
      local record = fleet.store.devices:find(device)
      if record then record.has_no_commands = nil end
      fleet.server:hurry(device)
    end
  end)
end

---@param fleet m2m.Fleet
---@param retention? number
---@return m2m.Interval[] timers
function upkeep.start(fleet, retention)
  return {
    timers.every(1, function()
      fleet.store:probe()
      fleet.clock_guard:check()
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
