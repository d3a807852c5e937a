-- Takes updates to their devices, a limited number at a time, and follows each to its outcome. Only a
-- target's state need survive: a transfer that starts again resumes where the device has got to.

local Future = require "m2m.loop.future"
local Queue = require "m2m.base.queue"
local Transfer = require "m2m.bundle.transfer"
local clock = require "m2m.loop.clock"
local envelope = require "m2m.m3da.wire.envelope"
local limits = require "m2m.fleet.limits"
local parts = require "m2m.bundle.parts"
local phrases = require "m2m.bundle.phrases"
local text = require "m2m.base.text"

---One transfer's stand-in for a server, which puts its parts among the stored commands.
---@class m2m.Courier
---@field fleet m2m.Fleet
---@field target m2m.UpdateTarget
---@field package {bytes: string}
---@field transfer m2m.UpdateTransfer
---@field outcomes table<integer, m2m.Future> by the id of a command
---@field heard number when it last got on
---@field is_stopped? boolean
local Courier = {}
Courier.__index = Courier

---@class m2m.Rollout
---@field private fleet m2m.Fleet
---@field private store m2m.FleetStore
---@field private awaiting table<string, true|"in line"> devices that have yet to be sent an update
---@field private line m2m.Queue of those that can be reached
---@field private couriers table<string, m2m.Courier> by device
---@field private active integer
---@field private packages table<integer, {bytes: string}> by update, while a courier has it
local Rollout = {}
Rollout.__index = Rollout

local MAX_ACTIVE = 64
local STALLED = 60 -- seconds after which a transfer gives way to one that waits
local ABANDONED = 3600 -- and after which it starts anew, in case the device has lost its Response
local IS_OPEN = { queued = true, sending = true }
local INSTALL = parts.install("").path

---@param device string
---@param path string
---@param body table
---@return m2m.Future? outcome
---@return string? message
function Courier:send(device, path, body)
  local id = self.fleet:enqueue(device, path, body, { of_update = true })
  if not id then return nil, "it cannot be stored" end
  if path == INSTALL then self.fleet.store.updates:mark_installing(self.target.update, device) end
  self.outcomes[id] = Future.new()
  self.outcomes[id].id = id
  return self.outcomes[id]
end

---@param _ string
---@param outcome m2m.Future
function Courier:withdraw(_, outcome)
  if outcome.results then return end
  self.outcomes[outcome.id] = nil
  outcome:resolve(nil, "it was withdrawn", "cancelled")
  if not self.is_stopped then self.fleet.store.commands:delete(outcome.id) end
end

---@param fleet m2m.Fleet
---@return m2m.Rollout
function Rollout.new(fleet)
  return setmetatable({
    fleet = fleet, store = fleet.store, awaiting = fleet.store.updates:awaiting(), line = Queue.new(),
    couriers = {}, active = 0, packages = setmetatable({}, { __mode = "v" }),
  }, Rollout)
end

---Ends a transfer, and leaves the disk as it is.
---@private
---@param device string
function Rollout:drop(device)
  local courier = self.couriers[device]
  if not courier then return end
  self.couriers[device], self.active, courier.is_stopped = nil, self.active - 1, true
  courier.transfer:cancel()
end

---Ends a transfer, and takes its parts off the queue.
---@param device string
function Rollout:stop(device)
  local record = self.store.devices:find(device)
  self:drop(device)
  if record then self.store.commands:delete_parts(record.id) end
end

---After a failed commit, no transfer knows what is queued. Each starts anew at its device's next word.
function Rollout:drop_all()
  for device in pairs(self.couriers) do self:drop(device) end
end

---@param target {update: integer, device: string, state: m2m.TargetState?}
---@param state m2m.TargetState
---@param reason? string
function Rollout:set_state(target, state, reason)
  local device = target.device
  reason = reason and text.shorten(reason, limits.REASON_SIZE)
  if IS_OPEN[target.state] and not IS_OPEN[state] then self:stop(device) end
  target.state = state
  self.store.updates:set_state(target.update, device, state, reason)
  self.store:after_commit(function()
    self.fleet:publish {
      type = "update", device = device, update = target.update, state = state, reason = reason,
    }
    if state ~= "queued" then return end
    self.awaiting[device] = self.awaiting[device] or true
    if self.fleet.server:connection_of(device) then self:note_contact(device) end
  end)
end

---@private
---@param target m2m.UpdateTarget
---@param installed any
---@param reason? string
function Rollout:conclude(target, installed, reason)
  -- A restart may have made us miss the Response to the install.
  local is_on_trial = installed
    or target.may_have_installed and reason:find("^" .. phrases.ON_TRIAL:format(target.version))
  self:set_state(target, is_on_trial and "trial" or "failed", not is_on_trial and reason or nil)
  self:advance()
end

---@private
---@param device string
function Rollout:start(device)
  local target = self.store.updates:targets_of(device, 1)[1]
  local package = target and IS_OPEN[target.state]
    and (self.packages[target.update] or { bytes = self.store.updates:package(target.update) })
  if self.store:is_failing() then return end
  if not package then return self.store:after_commit(function() self:forget(device) end) end
  self:stop(device)
  if target.state == "queued" then self:set_state(target, "sending") end
  local courier = setmetatable({
    fleet = self.fleet, target = target, package = package, outcomes = {}, heard = clock.now(),
  }, Courier)
  local server = self.fleet.server
  local part_size = server:part_size(device, server:connection_of(device))
  courier.transfer = Transfer.new(courier, device, package.bytes, part_size)
  self.packages[target.update], self.couriers[device], self.active = package, courier, self.active + 1
  courier.transfer:start(function(installed, reason)
    if not courier.is_stopped then self:conclude(target, installed, reason) end
  end)
end

---@private
---@param device string
function Rollout:forget(device)
  local target = self.store.updates:targets_of(device, 1)[1]
  if not (target and IS_OPEN[target.state] or self.store:is_failing()) then self.awaiting[device] = nil end
end

---Starts as many transfers as there is room for.
---@private
function Rollout:advance()
  while self.active < MAX_ACTIVE and self.line:size() > 0 do
    local device = self.line:pop()
    self.awaiting[device] = true
    if not self.couriers[device] then self:start(device) end
  end
end

---@param device string
function Rollout:note_contact(device)
  if self.awaiting[device] ~= true or self.couriers[device] then return end
  self.awaiting[device] = "in line"
  self.line:push(device)
  self:advance()
end

---Call it now and then.
function Rollout:attend()
  local patience, now = self.line:size() > 0 and STALLED or ABANDONED, clock.now()
  for device, courier in pairs(self.couriers) do
    if now - courier.heard > patience then self:stop(device) end
  end
  self:advance()
end

---@param device string
---@param id integer of the command
---@param response m2m.Response
function Rollout:take_response(device, id, response)
  self.store.commands:delete(id)
  local courier = self.couriers[device]
  local outcome = courier and courier.outcomes[id]
  if not outcome then return end
  courier.outcomes[id], courier.heard = nil, clock.now()
  outcome:resolve(envelope.outcome(response))
end

---@param value any
---@param row integer
---@return any value of that row, if it is a column
local function cell(value, row)
  if type(value) == "table" then return value[row] end
  return value
end

---Takes a Message at `@sys.update`. Its rows may have been packed into columns.
---@param device string
---@param body table
function Rollout:take_report(device, body)
  for row = 1, type(body.state) == "table" and math.min(#body.state, limits.UPDATES) or 1 do
    local version, state, reason = cell(body.version, row), cell(body.state, row), cell(body.reason, row)
    if type(reason) ~= "string" then reason = nil end
    local is_outcome = state == "confirmed" or state == "rolled_back"
    for _, target in ipairs(is_outcome and self.store.updates:targets_of(device, 8) or {}) do
      -- A version that was rolled back may be sent again, and that news is not of the new attempt.
      local is_about_it = target.may_have_installed or state == "confirmed" and IS_OPEN[target.state]
      if target.version == version and is_about_it then
        if target.state ~= state then self:set_state(target, state, reason) end
        break
      end
    end
  end
end

---@param device string
---@param update integer
function Rollout:add_target(device, update)
  local earlier = self.store.updates:targets_of(device, 1)[1]
  if earlier and IS_OPEN[earlier.state] then
    self:set_state(earlier, "failed", "a later update replaced it")
  end
  self:set_state({ update = update, device = device }, "queued")
end

---@return integer transfers that are under way
function Rollout:count()
  return self.active
end

return Rollout
