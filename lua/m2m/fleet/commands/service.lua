-- The service's methods for commands.

local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local envelope = require "m2m.m3da.wire.envelope"
local json = require "m2m.base.json"
local limits = require "m2m.fleet.limits"
local paging = require "m2m.fleet.paging"
local paths = require "m2m.tree.path"
local records = require "m2m.uplink.records"
local refusal = require "m2m.fleet.refusal"

---@class m2m.Fleet
local Fleet = {}

local DEFAULT_TTL, MAX_TTL = 7 * 86400, 3650 * 86400
local OPPOSITES = { write = "run", run = "write" }
local CANCELLED = { queued = "cancelled", sent = "cancelled after it had left; it may have run" }

local PATH = check.expect("levels of letters, digits, _ and -, with dots between", function(path)
  return path == "" or paths.is_valid(path)
end)
local SEND = {
  key = envelope.DEVICE_ID, kind = check.one_of("write", "run", "either"),
  ttl = check.expect("a number of seconds above 0, and at most ten years", function(ttl)
    return type(ttl) == "number" and ttl > 0 and ttl <= MAX_TTL
  end),
}
local read_options = paging.options { state = check.one_of("queued", "sent", "done", "failed", "expired") }

---@param path any
---@param body any
---@return string bytes
local function check_message(path, body)
  refusal.unless("path", path, PATH)
  if body ~= nil then refusal.unless("body", body, check.table) end
  local bytes, problem = envelope.encode_message { path = path, body = body }
  if bytes and #bytes > limits.COMMAND_SIZE then
    refusal.raise("limit", "a command is at most %d bytes", limits.COMMAND_SIZE)
  end
  problem = problem or body and records.find_problem(body)
  if problem then refusal.raise("invalid", "%s", problem) end
  return bytes
end

---To answer another command with the first would say that it had been queued.
---@param first m2m.FleetCommand that has the key already
---@param bytes string
local function check_repeat(first, bytes)
  local again = envelope.decode_message(bytes)
  if again.path == first.path and json.text(again.body) == json.text(first.body) then return end
  refusal.raise("conflict", "command %d has that key, with another path or body", first.id)
end

---When the queue is full, the oldest that was delivered and never answered gives way.
---@param fleet m2m.Fleet
---@param record m2m.FleetRecord
local function make_room(fleet, record)
  local count, delivered = fleet.store.commands:count_open(record.id)
  if count >= limits.OPEN_COMMANDS then
    if not delivered then refusal.raise("limit", "%d commands are waiting for '%s'", count, record.name) end
    fleet:finish_command(delivered, "expired", "the device never answered; it may have run")
  end
  fleet.store.commands:prune(record.id, limits.ENDED_COMMANDS)
end

---Queues a write or a command, also for a device that has never connected.
---@param id string
---@param path string
---@param body? table
---@param options? {ttl?: number, key?: string, kind?: m2m.CommandKind} a repeat of a key gives the first
---@return m2m.FleetCommand
function Fleet:send(id, path, body, options)
  options = refusal.options(options, SEND)
  local bytes = check_message(path, body)
  local record, commands = self:ensure_record(id), self.store.commands
  local command, kind
  if options.key then command, kind = commands:find_by_key(record.id, options.key) end
  if command then
    check_repeat(command, bytes)
    if OPPOSITES[kind] and OPPOSITES[kind] == options.kind then
      refusal.raise("conflict", "command %d has that key, and is a %s", command.id, kind)
    end
  else
    make_room(self, record)
    local expires = clock.wall() + math.ceil(options.ttl or DEFAULT_TTL)
    local command_id =
      self:enqueue(id, path, body, { key = options.key, kind = options.kind, expires = expires })
    command = commands:find(command_id)
    self:announce_command(command_id)
  end
  self.store:sync()
  return command
end

---@param command? m2m.FleetCommand
---@param id integer
---@return m2m.FleetCommand
local function must_exist(command, id)
  return command or refusal.raise("not_found", "there is no command %d", id)
end

---@param id integer
---@return m2m.FleetCommand
function Fleet:command(id)
  return must_exist(self.store.commands:read(refusal.unless("id", id, paging.ID)), id)
end

---@param id string
---@param options? {state?: string, after?: string, limit?: integer}
---@return m2m.FleetCommand[] commands the newest first
---@return string? next
function Fleet:commands(id, options)
  local wanted, limit = read_options(options)
  local commands, after =
    self.store.commands:page(self:read_record(id).id, wanted.state, paging.integer(wanted.after), limit)
  return commands, after and tostring(after)
end

---Fails a command that has not ended, so that it is sent no more. A late Response still tells what happened.
---@param id integer
---@return m2m.FleetCommand
function Fleet:cancel(id)
  local command = self.store.commands:find(refusal.unless("id", id, paging.ID))
  local reason = command and CANCELLED[command.state]
  if reason then
    self:finish_command(id, "failed", reason)
    self.store.commands:mark_cancelled(id)
  end
  self.store:sync()
  if reason then return self:command(id) end
  return refusal.raise("conflict", "command %d has already ended, as %s", id, must_exist(command, id).state)
end

return Fleet
