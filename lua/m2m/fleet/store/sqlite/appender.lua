-- Adds rows to the history many to a statement, and numbers them in the order of their arrival.

local codec = require("m2m.core").bysant
local first = require("m2m.fleet.store.sqlite.database").first

local type = type

---@class m2m.HistoryAppender
---@field private database m2m.FleetDatabase
---@field private cells any[] the series, time and value of each row that waits, then stale ones
---@field private used integer of the cells
---@field packed integer bytes of all the values so far that were no finite number
---@field private arrival? integer of the latest row that was written
local Appender = {
  LAST_ARRIVAL = "SELECT max(arrival, coalesce((SELECT max(arrival) FROM history), 0)) FROM floors",
}
Appender.__index = Appender

local ROWS, FEW_ROWS = 64, 8
local CELLS = 3 * ROWS
local LARGE = 256 -- bytes past which a value is kept apart

---A failure undoes the whole commit, so OR FAIL spares SQLite a journal for the statement.
---@param rows integer
---@return string sql whose first value is the latest arrival
local function insert_of(rows)
  local tuples = {}
  for i = 1, rows do tuples[i] = ("(?%d, ?%d, ?1 + %d, ?%d)"):format(3 * i - 1, 3 * i, i, 3 * i + 1) end
  return "INSERT OR FAIL INTO history VALUES " .. table.concat(tuples, ", ")
end

local INSERT_MANY, INSERT_FEW, INSERT_ONE = insert_of(ROWS), insert_of(FEW_ROWS), insert_of(1)

---@param database m2m.FleetDatabase
---@return m2m.HistoryAppender
function Appender.new(database)
  return setmetatable({ database = database, cells = {}, used = 0, packed = 0 }, Appender)
end

---@private
---@return integer arrival of the latest row that was written
function Appender:last_written()
  return self.arrival or first(self.database:peek(Appender.LAST_ARRIVAL)) or 0
end

---@private
---@param value any that is no finite number
---@param place integer of its row among those that wait
---@return string? cell nil if it is kept apart
function Appender:pack(value, place)
  local bytes = assert(codec.encode(value))
  self.packed = self.packed + #bytes
  if #bytes <= LARGE then return bytes end
  self.database:write("INSERT INTO large_values VALUES (?, ?)", self:last_written() + place, bytes)
  return nil
end

---@private
---@param sql string
---@param from integer a cell
---@param rows integer
function Appender:write(sql, from, rows)
  local arrival = self:last_written()
  self.database:write(sql, arrival, table.unpack(self.cells, from, from + 3 * rows - 1))
  self.arrival = arrival + rows
end

---@param series? integer nil if the store is failing
---@param times number[]
---@param values any[]
function Appender:add(series, times, values)
  local cells, used = self.cells, self.used
  for row = 1, #times do
    local value = values[row]
    if type(value) ~= "number" or value - value ~= 0 then value = self:pack(value, used // 3 + 1) end
    cells[used + 1], cells[used + 2], cells[used + 3] = series, times[row], value
    used = used + 3
    if used == CELLS then
      self:write(INSERT_MANY, 1, ROWS)
      used = 0
    end
  end
  self.used = used
end

---Writes the rows that wait. It must come before a commit, and before rows are deleted.
function Appender:flush()
  local rest = self.used - self.used % (3 * FEW_ROWS)
  for from = 1, rest, 3 * FEW_ROWS do self:write(INSERT_FEW, from, FEW_ROWS) end
  for from = rest + 1, self.used, 3 do self:write(INSERT_ONE, from, 1) end
  self.used = 0
end

return Appender
