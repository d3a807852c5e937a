-- What a device believed the time to be while its clock was not set, and how wrong that turned out.
-- A record from such a time keeps its stamp, and the id of the belief that it was stamped under.

local clock = require "m2m.loop.clock"
local random = require "m2m.loop.random"

---@class m2m.Clocks
---@field corrections table<integer, integer> seconds to add, by id
---@field private database m2m.Database
---@field private outbox integer
---@field private boot string
---@field private believed table<integer, integer> by id, the start of this boot; until the time is known
local Clocks = {}
Clocks.__index = Clocks

-- 2025 began. No working clock is earlier.
Clocks.EARLIEST = 1735689600

local JITTER = 2

local ADD = [[
  INSERT INTO clocks (outbox, boot, believed, checksum) VALUES (?1, ?2, ?3, checksum(?2, ?3, NULL))]]
local CORRECT = "UPDATE clocks SET correction = ?1, checksum = checksum(boot, believed, ?1) WHERE id = ?2"

---@return integer time at which the machine started, by its clock as it is now
local function boot_time()
  return clock.wall() - math.floor(clock.uptime())
end

---@param database m2m.Database
---@param outbox integer
---@return m2m.Clocks
function Clocks.load(database, outbox)
  local self = setmetatable({
    database = database, outbox = outbox, boot = clock.boot() or random.bytes(8), corrections = {},
    believed = {},
  }, Clocks)
  local rows = database:run("SELECT id, boot, believed, correction FROM clocks WHERE outbox = ?", outbox)
  for _, row in ipairs(rows or {}) do
    self.corrections[row[1]] = row[4]
    if not row[4] and row[2] == self.boot then self.believed[row[1]] = row[3] end
  end
  return self
end

---For an outbox that has no record left.
---@param database m2m.Database
---@param outbox integer
function Clocks.forget(database, outbox)
  if database:value("SELECT 1 FROM clocks WHERE outbox = ?", outbox) then
    database:write("DELETE FROM clocks WHERE outbox = ?", outbox)
  end
end

---@return integer? id for a record that is stamped now; nil if the clock is set
function Clocks:current()
  if clock.wall() >= Clocks.EARLIEST then return nil end
  local believed = boot_time()
  for id, earlier in pairs(self.believed) do
    if math.abs(believed - earlier) <= JITTER then return id end
  end
  local id = self.database:write(ADD, self.outbox, self.boot, believed)
    and self.database:value "SELECT last_insert_rowid()"
  if id then self.believed[id] = believed end
  return id
end

---Works out the corrections, if the clock has been set meanwhile.
---@return boolean is_waiting whether some records could still be corrected, once it is
function Clocks:learn()
  if not next(self.believed) then return false end
  if clock.wall() < Clocks.EARLIEST then return true end
  local actual = boot_time()
  for id, believed in pairs(self.believed) do
    self.corrections[id], self.believed[id] = actual - believed, nil
    self.database:write(CORRECT, actual - believed, id)
  end
  self.database:sync()
  return false
end

return Clocks
