-- Hands a device's Messages to the server's script: one batch at a time, and each batch once.

local columns = require "m2m.m3da.wire.columns"
local envelope = require "m2m.m3da.wire.envelope"
local log = require "m2m.base.log"
local task = require "m2m.loop.task"

---@class m2m.Intake
---@field private store m2m.MemoryStore
---@field private options m2m.M3daServerOptions
---@field private room integer for more batches at once
---@field private values_held integer by the batches that are in line or with a handler
local Intake = {}
Intake.__index = Intake

---The code by which a handler of our own refuses data that it will never take: status 400, not 500.
Intake.UNACCEPTABLE = "m3da.unacceptable"

local DEFAULT_ROOM = 20000
local MAX_ROWS = 10000
local MAX_VALUES_HELD = 4000000 -- a few bytes of a vector can stand for a million

---@param store m2m.MemoryStore
---@param options m2m.M3daServerOptions
---@return m2m.Intake
function Intake.new(store, options)
  local room = options.max_connections or DEFAULT_ROOM
  return setmetatable({ store = store, options = options, room = room, values_held = 0 }, Intake)
end

---@param name string
---@param handler function
---@param subject table
---@param caller m2m.Caller
---@return boolean succeeded
---@return string? code
local function ask(name, handler, subject, caller)
  local result, message, code = task.ask(name, handler, subject, caller)
  if result == nil and code ~= "failed" then log.limited("m3da: %s refused: %s", name, message) end
  return result ~= nil, code
end

---@private
---@param messages m2m.Message[]
---@param done integer how many have succeeded before
---@param caller m2m.Caller
---@param on_progress? fun(done: integer)
---@return boolean all_done
---@return string? code
function Intake:hand_over(messages, done, caller, on_progress)
  local on_batch, on_message = self.options.on_batch, self.options.on_message
  if on_batch then return ask("on_batch", on_batch, messages, caller) end
  if not on_message then
    log.limited("m3da: the data from %s is accepted and dropped, as the server has no handler", caller.peer)
    return true
  end
  for i = done + 1, #messages do
    if not ask("on_message", on_message, messages[i], caller) then return false end
    if on_progress then on_progress(i) end
  end
  return true
end

---@private
---@param device string
---@param opened m2m.Envelope
---@param caller m2m.Caller
---@param may_be_late boolean
---@return boolean accepted
---@return string? code
function Intake:take_once(device, opened, caller, may_be_late)
  local batch, messages = opened.header.batch, opened.messages
  local store, rows, epoch, count = self.store, self.options.rows, envelope.read_batch(batch)
  local is_ours = epoch ~= nil
  -- Our own device's columns were pushed as rows.
  if rows or rows == nil and is_ours then messages = columns.to_rows(messages, MAX_ROWS) end
  if not is_ours then return self:hand_over(messages, 0, caller) end
  if store:has_accepted(device, epoch, count, may_be_late) then return true end
  local all_done, code = self:hand_over(messages, store:progress(device, batch), caller, function(done)
    store:set_progress(device, batch, done)
  end)
  if all_done then store:accept_batch(device, epoch, count) end
  return all_done, code
end

---May wait. A resend waits for the outcome of the first, and resumes where that failed.
---@private
---@param device string
---@param opened m2m.Envelope
---@param caller m2m.Caller
---@param may_be_late boolean
---@return 200|400|500|503 status
function Intake:take_in_turn(device, opened, caller, may_be_late)
  local lock = self.store.locks[device]
  -- A device has one connection, so nobody is left to hear the outcome of those still in line.
  lock:turn_away()
  local turn <close> = lock:queue()
  if not turn:wait() or self.room == 0 then return 503 end
  self.room = self.room - 1
  local accepted, code = task.try("m3da", self.take_once, self, device, opened, caller, may_be_late)
  self.room = self.room + 1
  return accepted and 200 or code == Intake.UNACCEPTABLE and 400 or 500
end

---May wait.
---@param device string
---@param opened m2m.Envelope as `body.read` leaves it
---@param caller m2m.Caller
---@param may_be_late boolean later batches may have overtaken it
---@return 200|400|500|503 status
function Intake:deliver(device, opened, caller, may_be_late)
  local count = opened.value_count
  if self.values_held > 0 and self.values_held + count > MAX_VALUES_HELD then return 503 end
  self.values_held = self.values_held + count
  local status = self:take_in_turn(device, opened, caller, may_be_late)
  self.values_held = self.values_held - count
  return status
end

return Intake
