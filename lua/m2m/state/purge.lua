-- Takes the rows whose checksums are wrong out of the agent's database, and counts them.

local schema = require "m2m.state.schema"

local purge = {}

local SEAL = ("UPDATE outboxes SET checksum = %s"):format(schema.CHECKSUMS.outboxes)
-- It comes after the deletion of their records.
local STRAY_PIECES = "DELETE FROM records WHERE NOT " .. schema.complete "records"
-- The damage may be in the very column that names the owner.
local COUNT = [[
  UPDATE outboxes SET dropped = dropped + ?1, gone = gone + ?2
  WHERE id = coalesce((SELECT id FROM outboxes WHERE id = ?3), (SELECT min(id) FROM outboxes))]]

---@class m2m.PurgeRule
---@field table string
---@field warning string takes the value of `subject`, and a count
---@field subject string SQL that groups the rows
---@field counted? string a column that is null in the rows that are not counted
---@field change? string in place of their deletion
---@field gone? integer 1 if they count as dropped and were waiting; 0 if they only count as dropped

---@type m2m.PurgeRule[]
local RULES = {
  { table = "outboxes", subject = "name", change = "batch = NULL, bounds = NULL, gone = NULL",
    warning = "the counts and the open batch of the outbox '%s' are damaged" },
  { table = "records", subject = "(SELECT outbox FROM queues WHERE id = queue)", gone = 1, counted = "run",
    warning = "%.0sdamaged records are dropped from the outbox: %d" },
  { table = "set_aside", subject = "outbox", gone = 0,
    warning = "%.0sdamaged records are dropped from those that were set aside: %d" },
  -- It must still not run again.
  { table = "commands", subject = "ticket", change = "response = x'', checksum = NULL",
    warning = "the outcome of the command with the ticket %s is damaged" },
  { table = "clocks", subject = "id", warning = "a correction of the clock is damaged, and is not made" },
  { table = "secrets", subject = "name", warning = "the stored %s is damaged, and is forgotten" },
  { table = "leaves", subject = "path", warning = "a stored value is ignored: that of %s is damaged" },
}

---@param database m2m.Database
---@return string[]? warnings for the log
---@return string? message
---@return string? code
function purge.rows(database)
  local statements, warnings = {}, {}
  for _, rule in ipairs(RULES) do
    local damaged = "WHERE NOT " .. schema.complete(rule.table)
    local rows, message, code = database:run(("SELECT %s, count(%s) AS n FROM %s %s GROUP BY 1 HAVING n > 0")
      :format(rule.subject, rule.counted or "*", rule.table, damaged))
    if type(rows) ~= "table" then return nil, message, code end
    for _, row in ipairs(rows) do
      warnings[#warnings + 1] = rule.warning:format((tostring(row[1]):gsub("%c", "?")), row[2])
      statements[#statements + 1] = rule.gone and table.pack(COUNT, row[2], row[2] * rule.gone, row[1])
    end
    local action = rule.change and "UPDATE %s SET " .. rule.change or "DELETE FROM %s"
    if rows[1] then statements[#statements + 1] = { action:format(rule.table) .. " " .. damaged } end
  end
  statements[#statements + 1] = { STRAY_PIECES }
  statements[#statements + 1] = { SEAL }
  local done, message, code = database:transaction(statements)
  return done and warnings, message, code
end

---Counts records that were lost with no trace of their outbox.
---@param database m2m.Database whose rows are intact
---@param count integer
function purge.count(database, count)
  database:transaction { table.pack(COUNT, count, 0, nil), { SEAL } }
end

return purge
