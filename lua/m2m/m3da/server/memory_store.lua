-- What a server remembers of each device, kept in memory: its nonces and provisioned key,
-- which batches it has accepted, and the commands that are not yet answered.

local Links = require "m2m.m3da.server.links"
local Lock = require "m2m.loop.lock"
local Receipts = require "m2m.m3da.server.receipts"
local check = require "m2m.base.check"
local random = require "m2m.loop.random"

---@class m2m.StoredCommand
---@field ticket integer
---@field bytes string the Message
---@field kind? m2m.CommandKind
---@field delivered? boolean it is not to be sent again
---@field max_count? integer of commands in a reply that begins with it, after a longer one was refused

---@class m2m.DeviceRecord: m2m.BatchRecord, m2m.LinkRecord
---@field commands m2m.StoredCommand[]
---@field nonces table<string, string> by chain
---@field key? string
---@field key_is_confirmed? boolean
---@field phone? string
---@field seen integer

---@class m2m.MemoryStore
---@field locks table<string, m2m.Lock> by device; here, since servers can share a store
---@field admit? fun(self: m2m.MemoryStore, device: string): m2m.Credentials?, integer? for a store
---that keeps the credentials too; it answers as `Gate.credentials_of` does
---@field silent_after? number how long a device that promises nothing may stay quiet
---@field probe_after? integer seconds of quiet after which TCP probes a device that states no keep-alive
---@field screen? fun(self: m2m.MemoryStore, device: string): m2m.MessageScreen for a store with limits
---@field protected devices table<string, m2m.DeviceRecord>
---@field private count integer
---@field private sweep_at integer
---@field private visits integer
local Store = check.merge(Receipts, Links)
Store.__index = Store

local MAX_COMMANDS, MAX_DEVICES = 1024, 100000
-- From here up to 2^31 - 1, which every peer can hold, tickets all take the same room in a Message.
local LEAST_TICKET = 1 << 28
-- A device remembers 256 commands, so it still knows all of a reply that has to be sent again.
Store.COMMANDS_PER_REPLY = 128

---@return m2m.MemoryStore
function Store.new()
  return setmetatable({
    devices = {}, count = 0, sweep_at = MAX_DEVICES, visits = 0, locks = Lock.by_key(),
  }, Store)
end

---Forgets the half that has been quiet the longest, but none with a key or a command waiting.
---@private
function Store:sweep()
  local idle = {}
  for id, record in pairs(self.devices) do
    if not (record.commands[1] or record.key) then idle[#idle + 1] = id end
  end
  table.sort(idle, function(a, b) return self.devices[a].seen < self.devices[b].seen end)
  for i = 1, #idle // 2 do self.devices[idle[i]] = nil end
  self.count = self.count - #idle // 2
  self.sweep_at = math.max(MAX_DEVICES, self.count + MAX_DEVICES // 4)
end

---@protected
---@param device string
---@return m2m.DeviceRecord
function Store:record_of(device)
  if not self.devices[device] then
    if self.count >= self.sweep_at then self:sweep() end
    self.devices[device], self.count = { commands = {}, nonces = {} }, self.count + 1
  end
  self.visits = self.visits + 1
  self.devices[device].seen = self.visits
  return self.devices[device]
end

---Like every other question about a device that may be a stranger, this leaves no record.
---@param device string
---@param chain string
---@return string?
function Store:nonce(device, chain)
  return self.devices[device] and self.devices[device].nonces[chain]
end

---@param device string
---@param chain string
---@param nonce string
function Store:set_nonce(device, chain, nonce)
  self:record_of(device).nonces[chain] = nonce
end

---@param device string
---@return string? key from provisioning
---@return boolean? is_confirmed the device has signed with it
function Store:key(device)
  local record = self.devices[device] or {}
  return record.key, record.key_is_confirmed
end

---@param device string
---@param key string
---@return boolean taken false if the device has a key that is confirmed
function Store:offer_key(device, key)
  local record = self:record_of(device)
  if not record.key_is_confirmed then record.key = key end
  return not record.key_is_confirmed
end

---@param device string
function Store:confirm_key(device)
  self:record_of(device).key_is_confirmed = true
end

---@param device string
function Store:forget_key(device)
  local record = self:record_of(device)
  record.key, record.key_is_confirmed = nil, nil
end

---@param device string
---@return string? number that its latest SMS came from
function Store:phone(device)
  return self.devices[device] and self.devices[device].phone
end

---@param device string
---@param number string
function Store:set_phone(device, number)
  self:record_of(device).phone = number
end

---@protected
---@param record m2m.DeviceRecord whose `receipts` fill a page
function Store.file_receipts(_, record)
  record.pages = record.pages or {}
  table.insert(record.pages, record.receipts)
  if #record.pages > Receipts.PAGES then table.remove(record.pages, 1) end
end

---@protected
---@param record m2m.DeviceRecord
---@return string receipts of all its pages, the oldest first
function Store.filed_receipts(_, record)
  return table.concat(record.pages)
end

---A Response names only its ticket. A count or a clock would give the same one again after a restore or a
---snapshot, so each comes from the kernel.
---@param is_taken fun(ticket: integer): boolean
---@return integer ticket
function Store.random_ticket(is_taken)
  local ticket
  repeat ticket = random.below(1 << 31) until ticket >= LEAST_TICKET and not is_taken(ticket)
  return ticket
end

---@private
---@param device string
---@param ticket integer
---@return integer? position of its command in the device's queue
function Store:find_command(device, ticket)
  local record = self.devices[device]
  for i, command in ipairs(record and record.commands or {}) do
    if command.ticket == ticket then return i end
  end
end

---@param device string
---@param in_use table<integer, any>
---@return integer ticket
function Store:draw_ticket(device, in_use)
  return Store.random_ticket(function(ticket)
    return in_use[ticket] ~= nil or self:find_command(device, ticket) ~= nil
  end)
end

---When the queue is full, the oldest command makes room if it was delivered and never answered.
---@param device string
---@param command m2m.StoredCommand
---@return boolean added
---@return m2m.StoredCommand? dropped
function Store:add_command(device, command)
  local commands = self:record_of(device).commands
  local full = #commands >= MAX_COMMANDS
  if full and not commands[1].delivered then return false end
  commands[#commands + 1] = command
  return true, full and table.remove(commands, 1) or nil
end

---@param device string
---@param max_size integer the first is taken whatever its size
---@return m2m.StoredCommand[]
function Store:undelivered(device, max_size)
  local record, due, size = self.devices[device], {}, 0
  for _, command in ipairs(record and record.commands or {}) do
    if not command.delivered then
      size = size + #command.bytes
      if due[1] and (size > max_size or due[due[1].max_count or Store.COMMANDS_PER_REPLY]) then break end
      due[#due + 1] = command
    end
  end
  return due
end

---@param commands m2m.StoredCommand[]
function Store.mark_delivered(_, commands)
  for _, command in ipairs(commands) do command.delivered = true end
end

---@param commands m2m.StoredCommand[] that are known not to have been taken
function Store.mark_undelivered(_, commands)
  for _, command in ipairs(commands) do command.delivered = nil end
end

---@param commands m2m.StoredCommand[] that were refused together, and will go half as many at a time
function Store.split(_, commands)
  for _, command in ipairs(commands) do command.max_count = #commands // 2 end
end

---@param device string
---@param ticket integer
---@return m2m.StoredCommand? command that had the ticket
function Store:remove_command(device, ticket)
  local position = self:find_command(device, ticket)
  return position and table.remove(self.devices[device].commands, position)
end

-- The rest is for a durable store, which has this one as its base, to fill in.

---Comes before anything leaves that depends on what was stored. A durable store waits for its disk.
---@return boolean? kept nil if the changes since the last wait are undone
function Store.settle()
  return true
end

---As `settle`, with a function that hears later whether the changes were kept.
---@type fun(self: m2m.MemoryStore, fn: fun(kept: boolean)): boolean false if there is nothing to wait for
function Store.when_settled()
  return false
end

---Hears that a record's `promises` have changed.
---@type fun(self: m2m.MemoryStore, record: m2m.DeviceRecord)
function Store.save_promises() end

---Hears of commands that are about to leave.
---@type fun(self: m2m.MemoryStore, commands: m2m.StoredCommand[], device: string)
function Store.mark_sent() end

---Hears of each envelope that has passed the gate. One by SMS has no connection.
---@type fun(self: m2m.MemoryStore, device: string, connection: m2m.M3daConnection?)
function Store.note_contact() end

---Hears that a device's connection has ended, and when it last spoke.
---@type fun(self: m2m.MemoryStore, device: string, heard: number)
function Store.note_parting() end

Store.EXPECTED = check.expect("the `store` of another server", function(store)
  return type(store) == "table" and store.accept_batch == Store.accept_batch
end)

return Store
