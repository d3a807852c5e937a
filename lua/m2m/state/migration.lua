-- Brings an SQLite database, the agent's or the fleet's, from one format to a later one. The format is
-- its `user_version`. An agent whose database is up to date does not load this.

local migration = {}

---@class m2m.Schema
---@field MIGRATIONS string[][] entry n has the SQL that takes a database from format n - 1 to format n
---@field FORMAT integer the latest
---@field APPLICATION_ID? integer marks the file as ours

---@alias m2m.SqlConnection {run: fun(self: any, sql: string): any, string?, string?}

---@param schema m2m.Schema
---@param path string
---@param format integer that the file claims
---@return integer? format if it is the latest, or can be brought to that
---@return string? message
---@return string? code "format" if it is newer than we know, or "corrupt"
function migration.check(schema, path, format)
  if format < 0 then return nil, ("%s has no format"):format(path), "corrupt" end
  if format <= schema.FORMAT then return format end
  return nil, ("%s was written by a newer m2m (format %d)"):format(path, format), "format"
end

---@param schema m2m.Schema
---@param from integer
---@param to integer
---@return string[] statements
local function script(schema, from, to)
  local statements = { "BEGIN IMMEDIATE" }
  local function add(sql) statements[#statements + 1] = sql end
  for format = from + 1, to do
    for _, sql in ipairs(schema.MIGRATIONS[format]) do add(sql) end
    add("PRAGMA user_version = " .. format)
  end
  if schema.APPLICATION_ID then add("PRAGMA application_id = " .. schema.APPLICATION_ID) end
  add "COMMIT"
  return statements
end

---Makes all of the steps, or none.
---@param connection m2m.SqlConnection
---@param schema m2m.Schema
---@param from integer
---@param to integer
---@return true?
---@return string? message
---@return string? code
function migration.run(connection, schema, from, to)
  local committed = false
  -- An error, such as running out of memory, must not leave the file locked either.
  local _ <close> = setmetatable({}, {
    __close = function()
      if not committed then connection:run "ROLLBACK" end
    end,
  })
  for _, sql in ipairs(script(schema, from, to)) do
    local done, message, code = connection:run(sql)
    if not done then return nil, message, code end
  end
  committed = true
  return true
end

return migration
