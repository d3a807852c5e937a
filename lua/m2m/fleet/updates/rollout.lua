-- Takes updates to their devices, a limited number at a time, and follows each to its outcome. Only a
-- target's state need survive: a transfer that starts again resumes where the device has got to.

local Courier = require "m2m.fleet.updates.courier"
local Deadlines = require "m2m.fleet.updates.deadlines"
local Inquiries = require "m2m.fleet.updates.inquiries"
local Lock = require "m2m.loop.lock"
local Queue = require "m2m.base.queue"
local Transfer = require "m2m.bundle.transfer"
local clock = require "m2m.loop.clock"
local envelope = require "m2m.m3da.wire.envelope"
local limits = require "m2m.fleet.limits"
local phrases = require "m2m.bundle.phrases"
local reports = require "m2m.fleet.updates.reports"
local text = require "m2m.base.text"

---@class m2m.Rollout
---@field storing m2m.Lock held while an application's package is added or cleared away
---@field private fleet m2m.Fleet
---@field private store m2m.FleetStore
---@field private awaiting table<string, true|"in line"> devices that have yet to be sent an update
---@field private line m2m.Queue of those that can be reached
---@field private couriers table<string, m2m.Courier> by device
---@field private active integer
---@field private enqueue m2m.UpdateEnqueue
---@field private inquiries m2m.Inquiries
---@field private deadlines m2m.UpdateDeadlines
---@field private packages table<integer, {bytes: m2m.PackageSource, id: string?}> while a courier has it
local Rollout = {}
Rollout.__index = Rollout

local MAX_ACTIVE = 64
local STALLED = 60 -- seconds after which a transfer gives way to one that waits
local ABANDONED = 3600 -- and after which it starts anew, in case the device has lost its Response
local IS_OPEN = { queued = true, sending = true }
local TARGETS_KNOWN = 8 -- the latest of a device, which its reports can be about
local QUESTIONS_AT_ONCE = 200

---@param fleet m2m.Fleet
---@return m2m.Rollout
function Rollout.new(fleet)
  local function enqueue(device, path, body)
    return fleet:enqueue(device, path, body, { of_update = true })
  end
  local inquiries = Inquiries.new(enqueue, function(device) return fleet.server:connection_of(device) end)
  local updates = fleet.store.updates
  local awaiting = updates:awaiting()
  for device in pairs(awaiting) do inquiries:add(device) end
  for device in pairs(updates:on_trial(reports.NO_OUTCOME)) do inquiries:add(device) end
  return setmetatable({
    fleet = fleet, store = fleet.store, awaiting = awaiting, line = Queue.new(),
    enqueue = enqueue, inquiries = inquiries, deadlines = Deadlines.new(updates, fleet.clock_guard),
    storing = Lock.new(), couriers = {}, active = 0, packages = setmetatable({}, { __mode = "v" }),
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
    if state == "trial" then self.inquiries:add(device, self.fleet.server:connection_of(device)) end
    if reason == reports.NO_OUTCOME then self.inquiries:add(device) end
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

---Takes all of ours off a device's queue, and asks it how its updates stand if that is in doubt.
---@private
---@param device string
function Rollout:inquire(device)
  self:stop(device)
  if not self.inquiries:has(device) then return end
  if reports.is_wanted(self.store.updates:targets_of(device, TARGETS_KNOWN)) then
    self.inquiries:ask(device)
  elseif not self.store:is_failing() then
    self.inquiries:remove(device)
  end
end

---@private
---@param changes m2m.TargetChange[]
function Rollout:apply(changes)
  for _, change in ipairs(changes) do
    local target = change.target
    if change.state ~= "failed" then self.store.updates:mark_installing(target.update, target.device) end
    self:set_state(target, change.state, change.reason)
  end
end

---@private
---@param device string
function Rollout:start(device)
  local target = self.store.updates:targets_of(device, 1)[1]
  local package = target and IS_OPEN[target.state]
    and (self.packages[target.update] or { bytes = self.store.updates:package(target.update) })
  if self.store:is_failing() then return end
  if not package then return self.store:after_commit(function() self:forget(device) end) end
  self:inquire(device) -- ahead of the first part, which the device refuses if it has the update already
  if target.state == "queued" then self:set_state(target, "sending") end
  local courier = setmetatable({
    store = self.store, enqueue = self.enqueue, target = target, bundle = package, outcomes = {},
    heard = clock.now(),
  }, Courier)
  local server = self.fleet.server
  local part_size = server:part_size(device, server:connection_of(device))
  courier.transfer = Transfer.new(courier, device, package.bytes, part_size, package.id)
  self.packages[target.update], self.couriers[device], self.active = package, courier, self.active + 1
  courier.transfer:start(function(installed, reason)
    if not courier.is_stopped then self:conclude(target, installed, reason) end
  end)
  package.id = courier.transfer.id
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
  if self.awaiting[device] == true and not self.couriers[device] then
    self.awaiting[device] = "in line"
    self.line:push(device)
    self:advance()
  end
  if self.inquiries:is_due(device) and not self.couriers[device] then self:inquire(device) end
end

---Call it now and then.
function Rollout:attend()
  local patience, now = self.line:size() > 0 and STALLED or ABANDONED, clock.now()
  for device, courier in pairs(self.couriers) do
    if now - courier.heard > patience then self:stop(device) end
  end
  self:apply(self.deadlines:overdue())
  self:advance()
  for _, device in ipairs(self.inquiries:due(QUESTIONS_AT_ONCE)) do
    if not self.couriers[device] then self:inquire(device) end
  end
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

---Takes a Message at `@sys.update`.
---@param device string
---@param body table
function Rollout:take_report(device, body)
  for _, report in ipairs(reports.read(body)) do
    self:apply(reports.reconcile(report, self.store.updates:targets_of(device, TARGETS_KNOWN)))
  end
  if self.couriers[device] or not self.inquiries:has(device) then return end
  -- The outcome has come unasked, so a question that waits need not leave.
  if not reports.is_wanted(self.store.updates:targets_of(device, TARGETS_KNOWN)) then self:stop(device) end
end

---Ends the update that a device has yet to be sent, if there is one.
---@param device string
function Rollout:supersede(device)
  local earlier = self.store.updates:targets_of(device, 1)[1]
  if earlier and IS_OPEN[earlier.state] then
    self:set_state(earlier, "failed", "a later update replaced it")
  end
end

---@param device string
---@param update integer
function Rollout:add_target(device, update)
  self:supersede(device)
  self:set_state({ update = update, device = device }, "queued")
end

---@return integer transfers that are under way
function Rollout:count()
  return self.active
end

return Rollout
