-- Hands a device's Messages to the server's script: one batch at a time, and each batch once.

local columns = require "m2m.m3da.wire.columns"
local envelope = require "m2m.m3da.wire.envelope"
local log = require "m2m.base.log"
local marks = require "m2m.m3da.wire.marks"
local task = require "m2m.loop.task"

---One request on its way through. What its reply should say is noted in it.
---@class m2m.IntakeRequest: m2m.Remarks
---@field device string
---@field opened m2m.Envelope as `body.read` leaves it
---@field caller m2m.Caller
---@field batch? string if it is one that our own device draws
---@field may_be_late? boolean as by SMS: later batches may have overtaken it, and it never comes again
---@field may_be_stray? boolean as a datagram that nobody is waiting on may be
---@field is_forgotten? boolean its count is used, and older than the receipts
---@field problem? string why it is refused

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
  if result == false then
    log.limited("m3da: %s returned false, which accepts the data; return nil and a reason to refuse", name)
  end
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
---@param request m2m.IntakeRequest
---@param digest? string if it has a `batch`
---@return integer status
function Intake:store_messages(request, digest)
  local store, device, batch, rows = self.store, request.device, request.batch, self.options.rows
  local messages, done, on_progress = request.opened.messages, 0, nil
  -- Our own device's columns were pushed as rows.
  if rows or rows == nil and batch then messages = columns.to_rows(messages, MAX_ROWS) end
  -- A commit may have failed meanwhile. A store that takes the device for Mihini keeps part of a refusal.
  if batch then store:note_batch(device) end
  if batch and self.options.on_message then
    done = store:progress(device, batch, digest)
    function on_progress(count) store:set_progress(device, batch, digest, count) end
  end
  local all_done, code = self:hand_over(messages, done, request.caller, on_progress)
  if not all_done then return code == Intake.UNACCEPTABLE and 400 or 500 end
  if batch then store:accept_batch(device, batch, digest) end
  return 200
end

---A device that has yet to hear from us may be from a backup, and have records that we have stored since.
---@private
---@param request m2m.IntakeRequest
---@param keys? string[] of its marks
---@return boolean whether it must ask before it sends those
function Intake:must_ask_first(request, keys)
  if request.opened.header.ask == nil or not keys then return false end
  local kept = marks.unpack(self.store:marks(request.device)) or {}
  for _, key in ipairs(keys) do
    if kept[key] then return true end
  end
  return false
end

---@private
---@param request m2m.IntakeRequest with a `batch`
---@param keys? string[] of its marks
---@return integer status
---@return boolean? is_stored now, and not before
function Intake:store_once(request, keys)
  local store, device, batch, messages = self.store, request.device, request.batch, request.opened.messages
  local digest = messages[1] and store.digest(messages)
  local standing = store:standing(device, batch, digest, request.may_be_late)
  if standing == "cancelled" then return 409 end
  if standing ~= "repeat" and self:must_ask_first(request, keys) then return 409 end
  if not digest then return 200, store:accept_count(device, batch) end
  if standing == "forgotten" then request.is_forgotten = true end
  if standing == "repeat" or request.is_forgotten and request.may_be_late then return 200 end
  -- Nothing tells this from a very late copy, except that a live device will send it again.
  if request.is_forgotten and request.may_be_stray then return 503 end
  if standing ~= "new" then
    request.twin = true
    log.limited("m3da: %s sent other data under a batch id that it has used: it was resumed from a "
      .. "snapshot, or two devices have this id", device)
  end
  local status = self:store_messages(request, digest)
  return status, status == 200
end

---@private
---@param request m2m.IntakeRequest
---@return integer status
function Intake:store_with_marks(request)
  local at, map, keys = request.opened.header.at, nil, nil
  if not request.batch then return request.opened.messages[1] and self:store_messages(request) or 200 end
  if at ~= nil then
    map, keys = marks.unpack(at, request.batch)
    request.problem = not map and "its 'at' is malformed" or nil
  end
  if request.problem then return 400 end
  if not (map or request.opened.messages[1]) then return 200 end
  local status, is_stored = self:store_once(request, keys)
  if is_stored and map then self.store:set_marks(request.device, map, keys) end
  return status
end

---@private
---@param request m2m.IntakeRequest
---@return integer status
function Intake:serve(request)
  local status, asked = self:store_with_marks(request), request.opened.header.ask
  if status ~= 200 or type(asked) ~= "string" or request.opened.header.at then return status end
  local store, device = self.store, request.device
  request.has = asked ~= "" and not (envelope.read_batch(asked) and store:cancel_batch(device, asked)) or nil
  request.marks = store:marks(device)
  return status
end

---May wait. A resend waits for the outcome of the first, and resumes where that failed.
---@private
---@param request m2m.IntakeRequest
---@return integer status
function Intake:take_in_turn(request)
  local lock = self.store.locks[request.device]
  -- A device has one connection, so nobody is left to hear the outcome of those still in line.
  lock:turn_away()
  local turn <close> = lock:queue()
  if not turn:wait() or self.room == 0 then return 503 end
  self.room = self.room - 1
  local status = task.try("m3da", self.serve, self, request)
  self.room = self.room + 1
  return status or 500
end

---May wait.
---@param request m2m.IntakeRequest
---@return integer status 200, 400, 409, 500 or 503
function Intake:deliver(request)
  local opened = request.opened
  if not opened.messages[1] and opened.header.at == nil and opened.header.ask == nil then return 200 end
  if opened.is_put_off and opened.messages[1] then
    self.store:put_off(request.device, opened.messages)
    return 503
  end
  local count = opened.value_count
  if self.values_held > 0 and self.values_held + count > MAX_VALUES_HELD then return 503 end
  self.values_held = self.values_held + count
  local status = self:take_in_turn(request)
  self.values_held = self.values_held - count
  return status
end

return Intake
