-- What an operator can do to the outboxes in a state directory, whether or not an uplink has them open.

local Outbox = require "m2m.uplink.outbox"
local eviction = require "m2m.uplink.outbox.eviction"
local resources = require "m2m.loop.resources"
local state = require "m2m.state"

---@class m2m.Chore
---@field action "save"|"retry"|"drop_set_aside"|"drop_waiting"
---@field name? string of the only outbox to touch
---@field policy? string

-- With no uplink, no limit is known.
local UNATTENDED = { sync_within = 0, max_size = math.maxinteger, drops_oldest = false, delays = {} }

---Each gives the number of records that it has dealt with, and why it could not deal with more.
---@type table<string, fun(outbox: m2m.Outbox, chore: m2m.Chore): integer, string?>
local ACTIONS = {}

function ACTIONS.save(outbox)
  outbox:catch_up()
  return 0
end

function ACTIONS.retry(outbox)
  local function requeue(removal, bytes, belief)
    if bytes then return outbox:append("now", bytes, belief, { removal }) end
    require("m2m.base.log").warn "a damaged record is dropped from those that were set aside"
    return outbox:save({ removal }, 1)
  end
  local total = outbox.aside.count
  for count = 0, total - 1 do
    local done, problem = outbox.aside:take_oldest(requeue)
    if not done then return count, problem end
  end
  return total
end

function ACTIONS.drop_set_aside(outbox)
  local count = outbox.aside.count
  local done, problem, code = outbox.aside:clear()
  -- A deletion needs room for the pages that it touches.
  if code == "disk_full" then
    local function remove(removal) return outbox.database:transaction { removal } end
    repeat done, problem = outbox.aside:take_oldest(remove) until not done or outbox.aside.count == 0
  end
  return count - outbox.aside.count, not done and problem or nil
end

function ACTIONS.drop_waiting(outbox, chore)
  local count, problem = eviction.all(outbox, chore.policy)
  return count or 0, problem
end

---@param database m2m.Database
---@param name string
---@param chore m2m.Chore
---@return integer count
---@return string? problem
local function attend_to(database, name, chore)
  if database.in_use[name] then return ACTIONS[chore.action](database.in_use[name], chore) end
  local outbox, problem = Outbox.open(name, true, UNATTENDED)
  if not outbox then return 0, problem end
  local _ <close> = resources.unfinished(outbox)
  return ACTIONS[chore.action](outbox, chore)
end

---@param chore m2m.Chore
---@return integer? count of records
---@return string? message
return function(chore)
  if type(chore) ~= "table" or not ACTIONS[chore.action] then return nil, "that is no action on an outbox" end
  local database, problem = state.durable()
  if not database then return nil, problem end
  local names, total
  names, problem = database:run "SELECT name FROM outboxes ORDER BY name"
  for _, row in ipairs(names or {}) do
    if not problem and (chore.name or row[1]) == row[1] then
      local count
      count, problem = attend_to(database, row[1], chore)
      total = (total or 0) + count
    end
  end
  problem = problem or select(2, database:sync())
  state.release(database)
  if problem then return nil, ("after %d records: %s"):format(total or 0, problem) end
  return total or 0
end
