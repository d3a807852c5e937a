-- One transfer's stand-in for a server, which puts its parts among the stored commands.

local Future = require "m2m.loop.future"
local paging = require "m2m.fleet.paging"
local parts = require "m2m.bundle.parts"

---Queues a command that people are not shown, and returns its id.
---@alias m2m.UpdateEnqueue fun(device: string, path: string, body: table): integer?

---@class m2m.PartOutcome: m2m.Future
---@field id integer of its command

---@class m2m.Courier
---@field store m2m.FleetStore
---@field enqueue m2m.UpdateEnqueue
---@field target m2m.UpdateTarget
---@field bundle {bytes: m2m.PackageSource, id: string?} which stays cached while this holds it
---@field transfer m2m.UpdateTransfer
---@field outcomes table<integer, m2m.Future> by the id of a command
---@field heard number when it last got on
---@field breathe? fun() between parts, since 64 transfers queue up to 64 MiB
---@field is_stopped? boolean
local Courier = {}
Courier.__index = Courier

local INSTALL = parts.install("").path

---@param device string
---@param path string
---@param body table
---@return m2m.Future? outcome
---@return string? message
function Courier:send(device, path, body)
  -- The first part does not wait, so that it leaves in the reply to the device's present envelope.
  if self.breathe then self.breathe() else self.breathe = paging.breather() end
  if self.is_stopped then return nil, "it was withdrawn" end
  local id = self.enqueue(device, path, body)
  if not id then return nil, "it cannot be stored" end
  if path == INSTALL then self.store.updates:mark_installing(self.target.update, device) end
  local outcome = Future.new() --[[@as m2m.PartOutcome]]
  outcome.id, self.outcomes[id] = id, outcome
  return outcome
end

---@param _ string
---@param outcome m2m.PartOutcome
function Courier:withdraw(_, outcome)
  if outcome.results then return end
  self.outcomes[outcome.id] = nil
  outcome:resolve(nil, "it was withdrawn", "cancelled")
  if not self.is_stopped then self.store.commands:delete(outcome.id) end
end

return Courier
