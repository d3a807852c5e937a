-- The fleet's service: an M3DA server over a durable store. Each feature's service.lua adds methods.
-- Each of those may wait, returns once its change is synced, and fails with nil, a message and one of
-- "invalid", "not_found", "conflict", "limit", "storage" and "closed".

local ClockGuard = require "m2m.fleet.clock_guard"
local Keeper = require "m2m.fleet.ingest"
local Presence = require "m2m.fleet.devices.presence"
local Quota = require "m2m.fleet.ingest.quota"
local Rollout = require "m2m.fleet.updates.rollout"
local Silence = require "m2m.fleet.devices.silence"
local Store = require "m2m.fleet.store"
local address = require "m2m.net.address"
local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local credentials = require "m2m.fleet.devices.credentials"
local envelope = require "m2m.m3da.wire.envelope"
local jobs = require "m2m.loop.jobs"
local limits = require "m2m.fleet.limits"
local m3da = require "m2m.m3da"
local refusal = require "m2m.fleet.refusal"
local resources = require "m2m.loop.resources"
local shortcuts_file = require "m2m.m3da.wire.shortcuts_file"
local upkeep = require "m2m.fleet.upkeep"
local values = require "m2m.fleet.ingest.values"

---@class m2m.FleetOptions
---@field db string
---@field listen? string|string[]
---@field retention? number seconds; without it, history is kept for ever
---@field silent_after? number seconds that a device with no keep-alive may stay quiet
---@field allow_unknown? boolean lets any device with no credentials in; on loopback, the default
---unless `allow_unsigned` is given
---@field allow_unsigned? boolean lets those in that the server knows already
---@field credentials? m2m.Credentials for every device that has none of its own
---@field max_devices? integer
---@field max_paths? integer
---@field max_device_rate? integer values a second
---@field max_device_size? integer bytes of history
---@field max_values? integer in one envelope
---@field max_connections? integer
---@field server_id? string
---@field senders? string[]

---@class m2m.Fleet
---@field addresses string[]
---@field closed? boolean
---@field package store m2m.FleetStore
---@field package server m2m.M3daServer
---@field package keeper m2m.Keeper
---@field package presence m2m.FleetPresence
---@field package silence m2m.FleetSilence
---@field package quota m2m.Quota
---@field package rollout m2m.Rollout
---@field package clock_guard m2m.ClockGuard
---@field package counts table<string, integer>
---@field package common_credentials? m2m.StoredCredentials
---@field package allow_unknown boolean
---@field package allow_unsigned boolean
---@field package max_devices integer
---@field package max_paths integer
---@field private subscribers table<table, fun(event: table)>
---@field private timers m2m.Interval[]
local Fleet = { __name = "m2m.fleet" }
Fleet.__index = Fleet

local COUNT = check.integer(1, 10000000)
local OPTIONS = {
  db = check.text, listen = address.ONE_OR_MORE, retention = check.period, allow_unknown = check.boolean,
  allow_unsigned = check.boolean, credentials = check.table, max_devices = COUNT, max_paths = COUNT,
  max_connections = COUNT, server_id = envelope.DEVICE_ID, senders = envelope.COMMON_OPTIONS.senders,
  max_values = envelope.LIMIT_OPTIONS.max_values, silent_after = check.period,
  max_device_rate = check.integer(1, 1000000000), max_device_size = check.integer(1024, 1 << 50),
}

for _, part in ipairs { "devices", "history", "commands", "updates", "shortcuts", "status" } do
  for name, method in pairs(require("m2m.fleet." .. part .. ".service")) do
    Fleet[name] = function(self, ...)
      if self.closed then return nil, "the server is closed", "closed" end
      return refusal.conclude(xpcall(method, refusal.trace, self, ...))
    end
  end
end

---@param fn fun(event: table) hears of each change once it is synced, and must neither wait nor alter it
---@return m2m.Resource
function Fleet:subscribe(fn)
  local function close(subscription) self.subscribers[subscription] = nil end
  local subscription = setmetatable({ close = close }, { __close = close })
  self.subscribers[subscription] = check.argument("fleet:subscribe", "fn", fn, check.func)
  return subscription
end

---@package
---@param event table
function Fleet:publish(event)
  -- A subscriber may add another, which a plain traversal does not allow.
  local subscriptions = {}
  for subscription in pairs(self.subscribers) do subscriptions[#subscriptions + 1] = subscription end
  for _, subscription in ipairs(subscriptions) do
    if self.subscribers[subscription] then jobs.protect(self.subscribers[subscription], event) end
  end
end

---@private
---@param device string
function Fleet:publish_device(device)
  local record = not self.closed and self.store.devices:find(device)
  if not record then return end
  self:publish {
    type = "device", device = device, connected = self.presence:has(device), last_seen = record.last_seen,
    status = self.silence:status(record),
  }
end

---@package
---@param device string
function Fleet:announce_contact(device)
  if next(self.subscribers) then self.store:after_commit(function() self:publish_device(device) end) end
end

---It is told even if the commit before it fails, since no later event would put that right.
---@package
---@param device string
function Fleet:announce_parting(device)
  local function tell() self:publish_device(device) end
  if next(self.subscribers) and not self.store:when_settled(tell) then jobs.defer(tell, true) end
end

---@package
---@param device string
---@param columns m2m.FleetColumn[]
function Fleet:announce_values(device, columns)
  if not next(self.subscribers) then return end
  self.store:after_commit(function()
    self:publish { type = "values", device = device, values = values.one_by_one(columns) }
  end)
end

---@package
---@param id? integer
function Fleet:announce_command(id)
  local command = next(self.subscribers) and self.store.commands:find(id)
  if not command then return end
  self.store.unpublished:add_command(command)
  self.store:after_commit(function()
    self:publish { type = "command", device = command.device, command = command }
  end)
end

---@package
---@param id any
---@return m2m.FleetRecord record as it is on the disk
function Fleet:read_record(id)
  return self.store.devices:read(refusal.unless("id", id, envelope.DEVICE_ID))
    or refusal.raise("not_found", "there is no device '%s'", id)
end

---@package
---@param count integer of new devices
function Fleet:check_room(count)
  if count == 0 or self.store.devices:count() + count <= self.max_devices then return end
  refusal.raise("limit", "the server takes at most %d devices", self.max_devices)
end

---@package
---@param id any
---@return m2m.FleetRecord record that may be changed; a new one if there was none
function Fleet:ensure_record(id)
  if not self.store.devices:find(refusal.unless("id", id, envelope.DEVICE_ID)) then self:check_room(1) end
  return self.store.devices:edit(id)
end

---Stores a command under a new ticket, and tells the device once that is synced.
---@package
---@param device string
---@param path string
---@param body? table
---@param command {key: string?, kind: m2m.CommandKind?, expires: number?, of_update: boolean?}
---@return integer? id nil if the store is failing
function Fleet:enqueue(device, path, body, command)
  local record, commands = self.store.devices:edit(device), self.store.commands
  local ticket = Keeper.random_ticket(function(drawn) return commands:has_ticket(record.id, drawn) end)
  record.has_no_commands, command.ticket, command.created = nil, ticket, clock.wall()
  command.message = envelope.encode_message { path = path, ticket = ticket, body = body }
  self.store:after_commit(function() self.server:hurry(device) end)
  return commands:add(record.id, command)
end

---@package
---@param id integer
---@param state "done"|"failed"|"expired"
---@param outcome? string
function Fleet:finish_command(id, state, outcome)
  self.store.commands:finish(id, state, outcome, clock.wall())
  self.store:after_commit(function() self.counts[state] = self.counts[state] + 1 end)
  self:announce_command(id)
end

function Fleet:close()
  if not resources.remove(self) then return end
  self.closed = true
  for _, timer in ipairs(self.timers) do timer:cancel() end
  if self.silence then self.silence:close() end
  if self.server then self.clock_guard:save() end
  self.store:commit()
  if self.rollout then self.rollout:drop_all() end
  if self.server then self.server:close() end
  self.store:close()
end

Fleet.__close = Fleet.close

---Behind a proxy every peer looks local, so what counts is where we listen.
---@param places m2m.Address[]
---@return boolean
local function are_loopback(places)
  for _, place in ipairs(places) do
    local host = place.host or ""
    if not (host == "localhost" or host == "::1" or host:find "^127%.%d+%.%d+%.%d+$") then return false end
  end
  return true
end

---@private
---@param options m2m.FleetOptions
---@return m2m.Fleet
function Fleet:start(options)
  self.common_credentials = options.credentials and credentials.to_stored(options.credentials)
  self.clock_guard = ClockGuard.new(self.store, function() upkeep.offer_commands(self) end)
  self.quota = Quota.new(options, self.counts)
  self.keeper, self.rollout = Keeper.new(self, options.silent_after), Rollout.new(self)
  self.presence = Presence.new(function(device) self:announce_parting(device) end)
  self.silence = Silence.new(self.store, self.presence,
    function(keepalive) return self.keeper:allowed_silence(keepalive) end,
    function(device) self:announce_contact(device) end)
  self.silence:resume()
  function self.store.on_rollback() self.rollout:drop_all() end
  local maps = {}
  for i, map in ipairs(self.store.notes:shortcut_maps()) do maps[i] = shortcuts_file.parse(map.text, "") end
  local server, message, code = m3da.listen(options.listen, {
    store = self.keeper, rows = false, shortcuts = maps, max_connections = options.max_connections,
    server_id = options.server_id, senders = options.senders,
    max_values = options.max_values or limits.VALUES,
    on_batch = function(messages) return self.keeper:take_batch(messages) end,
  })
  if not server then refusal.raise(code, "%s", message) end
  self.server, self.addresses, self.timers = server, server.addresses, upkeep.start(self, options.retention)
  self.clock_guard:check()
  return self
end

---@param options m2m.FleetOptions
---@return m2m.Fleet?
---@return string? message
---@return string? code
local function open(options)
  options = check.options("fleet.open", options, OPTIONS)
  local is_local = are_loopback(address.check_listen("fleet.open", options.listen, envelope.ADDRESSES))
  local store, message, code = Store.open(check.argument("fleet.open", "db", options.db, check.text))
  if not store then return nil, message, code end
  local self = resources.add(setmetatable({
    store = store, subscribers = {}, timers = {}, allow_unsigned = options.allow_unsigned == true,
    allow_unknown = options.allow_unknown
      or options.allow_unknown == nil and is_local and not options.allow_unsigned,
    max_devices = options.max_devices or limits.DEVICES, max_paths = options.max_paths or limits.PATHS,
    counts = setmetatable({}, { __index = function() return 0 end }),
  }, Fleet))
  local opening <close> = resources.unfinished(self)
  self, message, code = refusal.conclude(xpcall(self.start, refusal.trace, self, options))
  if not self then return nil, message, code end
  opening.resource = nil
  -- Resources close newest first, and our last commit must come before our server goes.
  return resources.add(self)
end

return { open = open }
