-- Which of a device's commands go in one envelope, and what the store is told as they leave and are answered.
--
-- A device that uses `batch` runs a command once however often it comes, so it is sent one until it has it.
-- Any other would run it each time, so to that device a command counts as delivered before it leaves.

local kinds = require "m2m.m3da.wire.kinds"

local dispatch = {}

local FAILED = -1 -- the status that says no more than that

---@param options m2m.ServerSessionOptions
---@param device string
---@param command m2m.StoredCommand
---@param reason string
local function fail(options, device, command, reason)
  options.on_response(device, { ticket = command.ticket, status = FAILED, data = reason })
end

---@param commands m2m.StoredCommand[]
---@param is_packet boolean
---@return integer bytes
local function size_of(commands, is_packet)
  local size = is_packet and select(2, kinds.pack(commands)) or 0
  for _, command in ipairs(commands) do size = size + #command.bytes end
  return size
end

---Fails those at the head of the queue that can never fit.
---@param options m2m.ServerSessionOptions
---@param device string
---@param room integer bytes for the payload
---@param used integer of those, that are taken
---@param is_packet boolean so the header takes from them too
---@return m2m.StoredCommand[] commands that fit the rest
function dispatch.due(options, device, room, used, is_packet)
  local store = options.store
  local commands = store:undelivered(device, math.min(room, store:reply_size(device)) - used)
  if not commands[1] then return commands end
  while commands[2] and size_of(commands, is_packet) > room - used do table.remove(commands) end
  local size = size_of(commands, is_packet)
  if size <= room - used then return commands end
  if size <= room then return {} end
  local reason = is_packet and "it does not fit a packet" or "it is over the device's max_size"
  fail(options, device, commands[1], reason)
  return dispatch.due(options, device, room, used, is_packet)
end

---Adds commands to an envelope that is about to leave.
---@param store m2m.MemoryStore
---@param device string
---@param commands m2m.StoredCommand[]
---@param header table
---@param payload string[]
function dispatch.add(store, device, commands, header, payload)
  if not commands[1] then return end
  for _, command in ipairs(commands) do payload[#payload + 1] = command.bytes end
  header.kinds = kinds.pack(commands)
  store:mark_sent(commands, device)
  if not store:uses_batch(device) then store:mark_delivered(commands) end
end

---Hears that a device has refused an envelope, and so has run none of its commands.
---@param options m2m.ServerSessionOptions
---@param device string
---@param commands m2m.StoredCommand[]
---@param status any
function dispatch.take_refusal(options, device, commands, status)
  options.store:mark_undelivered(commands)
  if status == 400 and commands[2] then
    options.store:split(commands)
  elseif status == 400 and commands[1] then
    fail(options, device, commands[1], "the device could not read it")
  end
end

---An outcome is only text, so a status of the device's own choosing becomes part of that.
---@param options m2m.ServerSessionOptions
---@param device string
---@param response m2m.Response
function dispatch.take_response(options, device, response)
  if response.data and response.status ~= 0 and response.status ~= FAILED then
    response.data = ("status %s: %s"):format(response.status, response.data)
  end
  options.on_response(device, response)
end

return dispatch
