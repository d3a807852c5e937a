-- Hands a device's Messages to the server's script: one batch at a time, and each batch once.

local Lock = require "m2m.loop.lock"
local log = require "m2m.log"
local task = require "m2m.loop.task"

---@class m2m.Intake
---@field private store m2m.MemoryStore
---@field private options m2m.M3daServerOptions
---@field private locks table<string, m2m.Lock> by device
---@field private room integer for more batches at once
local Intake = {}
Intake.__index = Intake

local BATCH_ID = ">c8I4"
local DEFAULT_ROOM = 20000

---@param store m2m.MemoryStore
---@param options m2m.M3daServerOptions
---@return m2m.Intake
function Intake.new(store, options)
  local room = options.max_connections or DEFAULT_ROOM
  return setmetatable({ store = store, options = options, locks = Lock.by_key(), room = room }, Intake)
end

---@param name string
---@param handler function
---@param subject table
---@param caller m2m.Caller
---@return boolean succeeded
local function ask(name, handler, subject, caller)
  local result, message, code = task.ask(name, handler, subject, caller)
  if result == nil and code ~= "failed" then log.limited("m3da: %s refused: %s", name, message) end
  return result ~= nil
end

---@private
---@param messages m2m.Message[]
---@param done integer how many have succeeded before
---@param caller m2m.Caller
---@return integer done
function Intake:hand_over(messages, done, caller)
  local on_batch, on_message = self.options.on_batch, self.options.on_message
  if on_batch then return ask("on_batch", on_batch, messages, caller) and #messages or 0 end
  for i = done + 1, on_message and #messages or 0 do
    if not ask("on_message", on_message, messages[i], caller) then return i - 1 end
  end
  return #messages
end

---@private
---@param device string
---@param batch any
---@param messages m2m.Message[]
---@param caller m2m.Caller
---@return boolean accepted
function Intake:take_once(device, batch, messages, caller)
  if type(batch) ~= "string" or #batch ~= BATCH_ID:packsize() then
    return self:hand_over(messages, 0, caller) == #messages
  end
  local store, epoch, count = self.store, BATCH_ID:unpack(batch)
  if count <= store:accepted_count(device, epoch) then return true end
  local done = self:hand_over(messages, store:progress(device, batch), caller)
  if done < #messages then
    store:set_progress(device, batch, done)
    return false
  end
  store:accept_batch(device, epoch, count)
  return true
end

---May wait. A resend waits for the outcome of the first, and resumes where that failed.
---@param device string
---@param batch any the header, which other devices than ours do not send
---@param messages m2m.Message[]
---@param caller m2m.Caller
---@return 200|500|503 status
function Intake:deliver(device, batch, messages, caller)
  local lock = self.locks[device]
  -- A device has one connection, so nobody is left to hear the outcome of those still in line.
  lock:turn_away()
  local turn <close> = lock:queue()
  if not turn:wait() or self.room == 0 then return 503 end
  self.room = self.room - 1
  local accepted = task.try("m3da", self.take_once, self, device, batch, messages, caller)
  self.room = self.room + 1
  return accepted and 200 or 500
end

return Intake
