-- The devices' records. Those in use are held in memory, and each that changes is written once a commit.

local first = require("m2m.fleet.store.sqlite.database").first

---@class m2m.StoredCredentials
---@field kind "none"|"password"|"registration"
---@field secret? string the key that a password stands for, or the registration password
---@field auth? string
---@field cipher? string

---@class m2m.FleetRecord: m2m.DeviceRecord
---@field id integer
---@field name string
---@field first_seen? integer
---@field last_seen? integer
---@field is_silent? boolean
---@field history_size? integer bytes, as history.lua counts them
---@field credentials? m2m.StoredCredentials
---@field has_no_commands? boolean to deliver; if unset, it may have

---@class m2m.StoredDevices
---@field private database m2m.FleetDatabase
---@field private held table<string, m2m.FleetRecord>
---@field private held_count integer
---@field private changed table<m2m.FleetRecord, true>
---@field private total? integer
local Devices = {}
Devices.__index = Devices

local MAX_HELD = 50000

local COLUMNS = [[id, name, first_seen, last_seen, epochs, nonce, sms_nonce, phone, key,
  key_is_confirmed, kind, secret, auth, cipher, receipts, page_count, marks, uses_batch, keepalive,
  is_silent, history_size]]
local FIND = ([[SELECT %s, promises, old_epochs FROM devices LEFT JOIN closed_batches ON device = id
  WHERE name = ?]]):format(COLUMNS)
local ADD = "INSERT INTO devices (name, ticket) VALUES (?, 0) RETURNING " .. COLUMNS
local FILED = "SELECT receipts FROM receipt_pages WHERE device = ? ORDER BY page"

---@param database m2m.FleetDatabase
---@return m2m.StoredDevices
function Devices.new(database)
  return setmetatable({ database = database, held = {}, held_count = 0, changed = {} }, Devices)
end

---@param row any[]
---@return m2m.FleetRecord
local function to_record(row)
  return {
    id = row[1], name = row[2], first_seen = row[3], last_seen = row[4], epochs = row[5],
    nonces = { nonce = row[6], ["SMS nonce"] = row[7] }, phone = row[8], key = row[9],
    key_is_confirmed = row[10] == 1 or nil,
    credentials = row[11] and { kind = row[11], secret = row[12], auth = row[13], cipher = row[14] },
    receipts = row[15], page_count = row[16], marks = row[17], uses_batch = row[18] == 1 or nil,
    keepalive = row[19], is_silent = row[20] == 1 or nil, history_size = row[21],
    promises = row[22], old_epochs = row[23],
  }
end

---@private
---@param row? any[]
---@return m2m.FleetRecord?
function Devices:hold(row)
  if not row then return nil end
  local record = to_record(row)
  self.held[record.name], self.held_count = record, self.held_count + 1
  if self.held_count > MAX_HELD then self.database:join() end -- its commit lets them go
  return record
end

---A record is good until the next wait.
---@param name string
---@return m2m.FleetRecord?
function Devices:find(name)
  return self.held[name] or self:hold(self.database:peek(FIND, name)[1])
end

---Adds the device if it is new. What the caller then changes in the record is stored.
---@param name string
---@return m2m.FleetRecord
function Devices:edit(name)
  local record = self:find(name)
  if not record then
    self.total = self:count() + 1
    record = self:hold(self.database:write(ADD, name)[1] or { 0, name })
  end
  self.database:join()
  self.changed[record] = true
  return record
end

---@return integer
function Devices:count()
  self.total = self.total or first(self.database:peek "SELECT count(name) FROM devices")
  return self.total or 0
end

---@param name string
---@param credentials? m2m.StoredCredentials
function Devices:set_credentials(name, credentials)
  local record, fields = self:edit(name), credentials or {}
  record.credentials = credentials
  self.database:write("UPDATE devices SET kind = ?, secret = ?, auth = ?, cipher = ? WHERE id = ?",
    fields.kind, fields.secret, fields.auth, fields.cipher, record.id)
end

---@param record m2m.FleetRecord whose `receipts` fill a page
---@param slot integer whose page it replaces
function Devices:file_receipts(record, slot)
  self.database:write("REPLACE INTO receipt_pages VALUES (?, ?, ?, ?)",
    record.id, slot, record.page_count, record.receipts)
end

---@param record m2m.FleetRecord
---@return string receipts the oldest first
function Devices:filed_receipts(record)
  local rows, pages = self.database:peek(FILED, record.id), {}
  for i, row in ipairs(rows) do pages[i] = row[1] end
  return table.concat(pages)
end

---@param record m2m.FleetRecord
function Devices:save_promises(record)
  self.database:write("REPLACE INTO closed_batches VALUES (?, ?, ?)",
    record.id, record.promises, record.old_epochs)
end

function Devices:flush()
  for record in pairs(self.changed) do
    self.database:write([[UPDATE devices SET first_seen = ?, last_seen = ?, epochs = ?,
        nonce = ?, sms_nonce = ?, phone = ?, key = ?, key_is_confirmed = ?, receipts = ?, page_count = ?,
        marks = ?, uses_batch = ?, keepalive = ?, is_silent = ?, history_size = ? WHERE id = ?]],
      record.first_seen, record.last_seen, record.epochs, record.nonces.nonce,
      record.nonces["SMS nonce"], record.phone, record.key, record.key_is_confirmed and 1, record.receipts,
      record.page_count, record.marks, record.uses_batch and 1, record.keepalive, record.is_silent and 1,
      record.history_size, record.id)
  end
  self.changed = {}
  if self.held_count > MAX_HELD then self.held, self.held_count = {}, 0 end
end

function Devices:forget_all()
  self.held, self.held_count, self.changed, self.total = {}, 0, {}, nil
end

---Takes away its name and secrets, which hides all that is its own until that has been cleared away.
---@param record m2m.FleetRecord
function Devices:remove(record)
  self.held[record.name], self.changed[record], self.total = nil, nil, self:count() - 1
  self.database:write("REPLACE INTO devices (id, ticket) VALUES (?, 0)", record.id)
end

---@return integer? id of a removed device that has yet to be cleared away
function Devices:next_removed()
  return first(self.database:peek "SELECT id FROM devices WHERE name IS NULL LIMIT 1")
end

---@param id integer of a removed device that has nothing left
function Devices:clear(id)
  self.database:write("DELETE FROM receipt_pages WHERE device = ?", id)
  self.database:write("DELETE FROM closed_batches WHERE device = ?", id)
  self.database:write("DELETE FROM devices WHERE id = ?", id)
end

---Synced.
---@param name string
---@return m2m.FleetRecord?
function Devices:read(name)
  local row = self.database:read(FIND, name)[1]
  return row and to_record(row)
end

---Synced.
---@param after string
---@param limit integer
---@return string[] names in order
function Devices:names(after, limit)
  local names =
    self.database:read("SELECT name FROM devices WHERE name > ? ORDER BY name LIMIT ?", after, limit)
  for i, row in ipairs(names) do names[i] = row[1] end
  return names
end

---Synced.
---@return integer? time of any device
function Devices:latest_contact()
  return first(self.database:read "SELECT max(last_seen) FROM devices")
end

---Synced.
---@param all boolean or else only those that have promised a keep-alive
---@param fn fun(name: string, last_seen: integer, keepalive: integer?, is_silent: boolean)
function Devices:each_seen(all, fn)
  local after = 0
  repeat
    local rows = self.database:read([[SELECT id, name, last_seen, keepalive, is_silent FROM devices
      WHERE id > ? AND last_seen NOT NULL AND (? OR keepalive) ORDER BY id LIMIT 1000]],
      after, all and 1 or 0)
    for _, row in ipairs(rows) do
      after = row[1]
      fn(row[2], row[3], row[4], row[5] == 1)
    end
  until not rows[1]
end

return Devices
