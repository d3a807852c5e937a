-- Replaces a damaged database by one with all that can still be read, and keeps the damaged files
-- whole in a folder beside it. A crash at any step leaves what the next start needs to finish.

local Database = require "m2m.state.database"
local files = require "m2m.state.files"
local log = require "m2m.base.log"
local purge = require "m2m.state.purge"
local schema = require "m2m.state.schema"
local soundness = require "m2m.state.soundness"
local state = require "m2m.state"
local uv = require "luv"

local ROWS_PER_COMMIT, BYTES_PER_COMMIT = 1000, 256 << 10
local LARGEST_KEY, PAGE = 1 << 48, Database.PAGE
local LIKELY_QUEUES, MOST_QUEUES = 64, 4096

local SCHEMA = "SELECT group_concat(name || rootpage || coalesce(sql, '')) FROM sqlite_master"
-- The tables that have no `id`, and how to read each from its end.
local KEYED = {
  records = "queue DESC, sequence DESC", secrets = "outbox DESC, name DESC", leaves = "path DESC",
}

-- Records that have lost their queue get one that no policy holds. They go to the only outbox, and
-- where there were several, to one of their own, since they must not reach the wrong server.
local ADOPTIONS = {
  { [[INSERT INTO queues (id, outbox, policy)
        SELECT DISTINCT queue, (SELECT CASE count(*) WHEN 1 THEN min(id) ELSE 0 END FROM outboxes),
          CAST('salvaged ' || queue AS BLOB)
        FROM records WHERE queue NOT IN (SELECT id FROM queues)]] },
  { [[REPLACE INTO outboxes (id, name)
        SELECT DISTINCT outbox, CAST(CASE WHEN NOT EXISTS (SELECT 1 FROM outboxes)
          AND (SELECT count(DISTINCT outbox) FROM queues) = 1
          THEN 'default' ELSE 'salvaged ' || outbox END AS BLOB)
        FROM queues WHERE outbox NOT IN (SELECT id FROM outboxes)]] },
}

---Copies rows into one table, many to a commit.
---@class m2m.SalvagedTable
---@field add fun(row: any[])
---@field finish fun()

---@param target m2m.Database
---@param name string
---@return m2m.SalvagedTable
local function writer(target, name)
  local width = target:value(("SELECT count(*) FROM pragma_table_info('%s')"):format(name)) or 1
  local insert = ("INSERT OR IGNORE INTO %s VALUES (?%s)"):format(name, (", ?"):rep(width - 1))
  local statements, size = {}, 0
  local function finish()
    local _, problem = target:transaction(statements)
    if problem then log.limited("some rows of the damaged state file cannot be stored: %s", problem) end
    statements, size = {}, 0
  end
  local function add(row)
    statements[#statements + 1] = table.pack(insert, table.unpack(row, 1, width))
    for _, value in pairs(row) do size = size + (type(value) == "string" and #value or 0) end
    if #statements == ROWS_PER_COMMIT or size > BYTES_PER_COMMIT then finish() end
  end
  return { add = add, finish = finish }
end

---@param source m2m.Database
---@param query string selects rows, and ends in a condition on the key without its comparison
---@param key string
---@param column integer of the key
---@return fun(comparison: ">"|"<", bound: number): any[]|false|nil seek gives the nearest row; false
---if there is none, and nil where there is damage
local function seeker(source, query, key, column)
  return function(comparison, bound)
    local is_forward = comparison == ">"
    local order = ("ORDER BY %s %s LIMIT 1"):format(key, is_forward and "ASC" or "DESC")
    local rows = source:run(("%s %s %s ? %s"):format(query, key, comparison, order), bound)
    if not (rows and rows[1]) then return rows and false end
    local found = rows[1][column]
    local is_sound = math.type(found) and found ~= bound and (found > bound) == is_forward
    return is_sound and rows[1] or nil
  end
end

---Reads rows in the order of a key. It leaps over damage, further at each try, and then reads back
---to where the damage ends.
---@param source m2m.Database
---@param query string
---@param key string
---@param column integer
---@param add fun(row: any[])
local function read_around_damage(source, query, key, column, add)
  local seek, last, leap = seeker(source, query, key, column), 0, 0
  while leap < LARGEST_KEY do
    local row = seek(">", last + leap)
    local skipped = row ~= nil and leap > 0 and seek("<", last + leap + 1)
    while skipped and skipped[column] > last do
      add(skipped)
      skipped = seek("<", skipped[column])
    end
    if row == false then return end
    if row then add(row) end
    last, leap = row and row[column] or last, row and 0 or leap + leap // 16 + 1
  end
end

---@param source m2m.Database
---@param target m2m.Database
---@param format integer
---@param add fun(row: any[])
local function copy_records(source, target, format, add)
  local owners, owner = format > 1 and "queues" or "outboxes", format > 1 and "queue" or "outbox"
  -- The table that lists them may be the very one that is lost.
  for id = 1, target:value("SELECT min(max(id), ?) FROM " .. owners, MOST_QUEUES) or LIKELY_QUEUES do
    local query = ("SELECT * FROM records WHERE %s = %d AND"):format(owner, id)
    read_around_damage(source, query, "sequence", 2, add)
  end
end

---@param source m2m.Database
---@param target m2m.Database
---@param format integer
local function copy_tables(source, target, format)
  local names = target:run "SELECT name FROM sqlite_master WHERE type = 'table' ORDER BY name = 'records'"
  for _, entry in ipairs(names or {}) do
    local name = entry[1]
    local into = writer(target, name)
    local all = "SELECT * FROM " .. name
    -- A scan is not misled by a damaged key, as a search is. But it ends at the first damaged page.
    if not source:each(all .. " NOT INDEXED", into.add) then
      source:each(all .. (KEYED[name] and " ORDER BY " .. KEYED[name] or " ORDER BY id DESC"), into.add)
      if name == "records" then copy_records(source, target, format, into.add) end
      if not KEYED[name] then read_around_damage(source, all .. " WHERE", "id", 1, into.add) end
    end
    into.finish()
  end
end

---@param path string
local function remove(path)
  for _, suffix in ipairs { "", "-wal", "-shm" } do uv.fs_unlink(path .. suffix) end
end

---SQLite deletes the log of an empty file, and takes half a page for a whole one that ends in
---zeros. Such a file is read through a copy of its whole pages.
---@param path string
---@param scratch string
---@return m2m.Database?
local function open_damaged(path, scratch)
  remove(scratch)
  local size = (uv.fs_stat(path) or { size = 0 }).size
  if size == 0 or size % PAGE ~= 0 then
    local copy = uv.fs_copyfile(path, scratch) and uv.fs_open(scratch, "r+", 0)
    if not copy then return nil end
    uv.fs_ftruncate(copy, size - size % PAGE)
    if size < PAGE then uv.fs_ftruncate(copy, PAGE) end
    uv.fs_close(copy)
    uv.fs_copyfile(path .. "-wal", scratch .. "-wal")
    path = scratch
  end
  local source = Database.connect(path, true)
  -- Otherwise SQLite reads nothing of a file that is shorter than its header says.
  if source then source:run "PRAGMA writable_schema = ON" end
  return source
end

---@param path string
---@param target m2m.Database
---@param format integer
local function copy_under_sound_schema(path, target, format)
  local scratch = path .. ".transplant"
  remove(scratch)
  state.create(scratch)
  local source = require "m2m.state.transplant"(path, format, scratch)
  if source then
    copy_tables(source, target, format)
    source:close(true)
  end
  remove(scratch)
end

---@param path string
---@return string[]? warnings about the rows that it has left out
---@return string? message
---@return string? code
local function build(path)
  local draft, scratch = path .. ".draft", path .. ".scratch"
  remove(draft)
  state.create(draft)
  local target, message, code = Database.connect(draft)
  if not target then return nil, message, code end
  local source = open_damaged(path, scratch)
  local format, built = source and source:value "PRAGMA user_version"
  -- The number itself may be what is damaged.
  if format and format < 1 then format = schema.FORMAT end
  format = format and format <= schema.FORMAT and format
  built, message, code = target:prepare(format or schema.FORMAT)
  if built and not (format and source:value(SCHEMA) == target:value(SCHEMA)) then
    copy_under_sound_schema(path, target, format or schema.FORMAT)
  end
  if built and format then copy_tables(source, target, format) end
  if built then built, message, code = target:prepare(schema.FORMAT) end
  local warnings
  if built then warnings, message, code = purge.rows(target) end
  built = warnings
  if built then built, message, code = target:transaction(soundness.removals()) end
  if built then built, message, code = target:transaction(ADOPTIONS) end
  if source then source:close(true) end
  target:close()
  remove(scratch)
  if built then built, message = uv.fs_rename(draft, path .. ".new") end
  -- The log stays behind if the disk had no room to empty it.
  if built then uv.fs_rename(draft .. "-wal", path .. ".new-wal") end
  remove(draft)
  return built and warnings, message, code or "storage"
end

---@param folder string
---@return string path of the first that holds no database yet
local function choose_keep(folder)
  for number = 1, math.maxinteger do
    local keep = ("%s/damaged-%d"):format(folder, number)
    if not uv.fs_stat(keep .. "/" .. state.FILE) then return keep end
  end
end

---@param folder string
---@param problem string
---@return true?
---@return string? message
---@return string? code
return function(folder, problem)
  local path, keep = folder .. "/" .. state.FILE, choose_keep(folder)
  local warnings, message, code = {}, nil, nil
  if not uv.fs_stat(path .. ".new") then warnings, message, code = build(path) end
  if not warnings then return nil, ("%s is damaged, and not replaced: %s"):format(path, message), code end
  if uv.fs_stat(path) then
    files.make_folder(keep)
    uv.fs_unlink(path .. "-shm")
    uv.fs_rename(path .. "-wal", ("%s/%s-wal"):format(keep, state.FILE))
    local moved, cause = uv.fs_rename(path, keep .. "/" .. state.FILE)
    if not moved then return nil, ("%s is damaged, and not moved: %s"):format(path, cause), "storage" end
    files.sync_folder(keep)
  end
  uv.fs_rename(path .. ".new-wal", path .. "-wal")
  uv.fs_rename(path .. ".new", path)
  files.sync_folder(folder)
  local database = Database.connect(path)
  local count = database and database:value("SELECT count(*) FROM records WHERE " .. schema.IS_RECORD)
  if database then database:close() end
  log.error("the state file was damaged (%s); it is kept in %s, and %d records could be read from it",
    problem, keep, count or 0)
  for _, warning in ipairs(warnings) do log.warn("%s", warning) end
  return true
end
