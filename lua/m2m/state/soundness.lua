-- What a row of the agent's database must be like. SQLite checks only its own structures, so damage
-- can leave a well-formed row with values that we never wrote.

local schema = require "m2m.state.schema"

local soundness = {}

-- Numbers are far enough from the limits that no sum of them overflows.
local KINDS = {
  bytes = "typeof($) = 'blob'", any = "typeof($) <> ''",
  number = "typeof($) = 'integer' AND $ BETWEEN -1 << 48 AND 1 << 48",
  positive = "typeof($) = 'integer' AND $ BETWEEN 1 AND 1 << 48",
  place = "typeof($) IN ('integer', 'real') AND $ > 0 AND $ <= 1 << 48",
  ticket = "typeof($) = 'integer' AND $ BETWEEN 0 AND 0xffffffff",
}

-- Every column of the latest format but `checksum`. One with a question mark may be null.
local COLUMNS = {
  outboxes = "id:number name:bytes batch:bytes? bounds:any dropped:number refused:number "
    .. "sequence:number? gone:number?",
  queues = "id:number outbox:number policy:bytes released:number since:number?",
  records = "queue:number sequence:place bytes:bytes clock:number? run:number? batch:bytes? size:positive?",
  clocks = "id:number outbox:number boot:bytes believed:number correction:number?",
  set_aside = "id:number outbox:number bytes:bytes reason:bytes time:number clock:number?",
  commands = "id:number outbox:number ticket:ticket hash:bytes response:bytes?",
  secrets = "outbox:number name:bytes value:bytes",
  leaves = "path:bytes value:bytes",
}

local ORPHANS = {
  queues = " OR outbox NOT IN (SELECT id FROM outboxes)",
  records = " OR queue NOT IN (SELECT id FROM queues)",
}

---@param name string of a table
---@return string sql that follows SELECT or DELETE, for its rows that are not sound
local function unsound(name)
  local rules = {}
  for column, kind, mark in COLUMNS[name]:gmatch "(%l+):(%l+)(%??)" do
    local rule = mark == "" and KINDS[kind] or ("($ IS NULL OR %s)"):format(KINDS[kind])
    rules[#rules + 1] = rule:gsub("%$", column)
  end
  return ("FROM %s WHERE NOT (%s)"):format(name, table.concat(rules, " AND "))
end

---@return string query for the name of a table with a row that is not sound, or has lost its owner
function soundness.query()
  local parts = {}
  for name in pairs(COLUMNS) do
    parts[#parts + 1] = ("SELECT '%s' %s%s"):format(name, unsound(name), ORPHANS[name] or "")
  end
  return table.concat(parts, " UNION ALL ") .. " LIMIT 1"
end

---@return string query that gives a row if any checksum is wrong
function soundness.checksum_query()
  local parts = {}
  for name in pairs(schema.CHECKSUMS) do
    parts[#parts + 1] = ("SELECT 1 FROM %s WHERE NOT %s"):format(name, schema.complete(name))
  end
  return table.concat(parts, " UNION ALL ") .. " LIMIT 1"
end

---@return table[] statements that delete the rows that are not sound
function soundness.removals()
  local statements = {}
  for name in pairs(COLUMNS) do statements[#statements + 1] = { "DELETE " .. unsound(name) } end
  return statements
end

return soundness
