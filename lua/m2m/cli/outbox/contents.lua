-- Reads the outboxes in a state directory for people, beside any agent that is using them.

local Database = require "m2m.state.database"
local Outbox = require "m2m.uplink.outbox"
local envelope = require "m2m.m3da.wire.envelope"
local json = require "m2m.base.json"
local pieces = require "m2m.uplink.outbox.pieces"
local render = require "m2m.base.table_layout"
local schema = require "m2m.state.schema"
local state = require "m2m.state"
local terminal = require "m2m.cli.terminal"
local text = require "m2m.base.text"
local timestamps = require "m2m.uplink.timestamps"
local uv = require "luv"

---Its methods give a problem, or nothing.
---@class m2m.OutboxContents
---@field private database m2m.Database
---@field private args table
---@field private format integer
---@field private outboxes [integer, string, integer, integer][] id, name, dropped and refused
local Contents = {}
Contents.__index = Contents

local COLUMNS = { "outbox", "state", "records", "bytes", "policy", "reason" }
local KEYS = {
  "outbox", "state", "policy", "reason", "time", "path", "ticket", "body", "status", "data", "hex",
}

local WAITING = ([[
  SELECT policy, since IS NOT NULL AND sequence > released AS held, sum(%s), sum(length(bytes))
  FROM queues JOIN records ON queue = queues.id WHERE outbox = ? GROUP BY policy, held ORDER BY policy, held]]
):format(schema.IS_RECORD)
local OUTBOXES = "SELECT id, name, dropped, refused FROM outboxes ORDER BY name"
local SET_ASIDE =
  "SELECT reason, count(*), sum(length(bytes)) FROM set_aside WHERE outbox = ? GROUP BY reason"
-- In short pages, since a long read keeps the agent from emptying its log.
local WAITING_PAGE = [[
  SELECT sequence, bytes, (SELECT correction FROM clocks WHERE id = clock), NULL, NULL, %s FROM records
  WHERE queue = ? AND sequence > ? AND ]] .. schema.IS_RECORD .. " ORDER BY sequence LIMIT 32"
local SET_ASIDE_PAGE = [[
  SELECT id, bytes, (SELECT correction FROM clocks WHERE clocks.id = clock), reason, time, %s FROM set_aside
  WHERE outbox = ? AND id > ? ORDER BY id LIMIT 32]]
local FIRST_WITH_CHECKSUMS = 3

-- These hide the tables of format 1, for this connection alone, behind the columns that came after.
local VIEWS_OF_FORMAT_1 = {
  "outboxes AS SELECT id, name, 0 AS dropped, 0 AS refused FROM main.outboxes",
  "queues AS SELECT id, id AS outbox, 'default' AS policy, 0 AS released, NULL AS since FROM main.outboxes",
  "records AS SELECT outbox AS queue, sequence, bytes, NULL AS clock FROM main.records",
  "set_aside AS SELECT *, NULL AS clock FROM main.set_aside",
  "clocks AS SELECT NULL AS id, NULL AS correction WHERE 0",
}

---@param database m2m.Database
---@return any done
---@return string? message
local function view_format_1(database)
  local done, message = database:run "PRAGMA temp_store = MEMORY"
  for _, view in ipairs(VIEWS_OF_FORMAT_1) do
    if done then done, message = database:run("CREATE TEMP VIEW " .. view) end
  end
  return done, message
end

---@param folder string
---@param args table
---@return m2m.OutboxContents?
---@return string? message
function Contents.open(folder, args)
  local path = folder .. "/" .. state.FILE
  local _, cause, name = uv.fs_stat(path)
  if cause then return nil, name == "ENOENT" and ("there is no outbox in %s"):format(folder) or cause end
  local database, problem = Database.connect(path, true)
  local format, rows
  if database then format, problem = database:format() end
  if format == 0 then problem = ("there is no outbox in %s"):format(folder) end
  if format == 1 then problem = select(2, view_format_1(database)) end
  if not problem then rows, problem = database:run(OUTBOXES) end
  if problem then return nil, problem end
  local outboxes = {}
  for _, row in ipairs(rows) do outboxes[#outboxes + 1] = (args.name or row[2]) == row[2] and row or nil end
  if args.name and not outboxes[1] then
    return nil, ("there is no outbox '%s' in %s"):format(args.name, folder)
  end
  return setmetatable({ database = database, args = args, outboxes = outboxes, format = format }, Contents)
end

---@param record table
---@param keys string[]
local function say_json(record, keys)
  local present = {}
  for _, key in ipairs(keys) do present[#present + 1] = record[key] ~= nil and key or nil end
  terminal.say("%s", json.encode(record, present))
end

---@private
---@param policy string
---@return boolean
function Contents:is_wanted(policy)
  return not self.args.set_aside and (self.args.policy or policy) == policy
end

---@private
---@param outbox [integer, string, integer, integer]
---@param add fun(line: table)
---@return string? problem
function Contents:summarise(outbox, add)
  local waiting, problem = self.database:run(WAITING, outbox[1])
  local aside, other_problem = self.database:run(SET_ASIDE, outbox[1])
  if not (waiting and aside) then return problem or other_problem end
  for _, row in ipairs(waiting) do
    local is_reply = row[1] == Outbox.REPLIES
    if self:is_wanted(row[1]) then
      add {
        state = is_reply and "replies" or row[2] == 1 and "held" or "waiting",
        records = row[3], bytes = row[4], policy = not is_reply and row[1] or nil,
      }
    end
  end
  if not (waiting[1] or self.args.set_aside) then add { state = "waiting", records = 0, bytes = 0 } end
  for _, row in ipairs(self.args.waiting and {} or aside) do
    add { state = "set_aside", reason = row[1], records = row[2], bytes = row[3] }
  end
  if self.args.waiting or self.args.set_aside then return end
  add { state = "dropped", records = outbox[3] }
  add { state = "refused", records = outbox[4] }
end

---@return string? problem
function Contents:show()
  local lines = {}
  for _, outbox in ipairs(self.outboxes) do
    local problem = self:summarise(outbox, function(line)
      line.outbox, lines[#lines + 1] = outbox[2], line
    end)
    if problem then return problem end
  end
  if not self.args.json then return terminal.say("%s", render.table(COLUMNS, lines)) end
  for _, line in ipairs(lines) do say_json(line, COLUMNS) end
end

---@param bytes string
---@param correction? integer
---@return table record a Message or a Response, or else its bytes
local function describe(bytes, correction)
  local opened = { payload = correction and timestamps.correct(bytes, correction) or bytes }
  envelope.read_payload(opened, envelope.limits { max_values = 0x7fffffff })
  return opened.messages[1] or opened.responses[1] or { hex = text.hex(bytes) }
end

---@private
---@param query string
---@param owner integer
---@param outbox string
---@param policy? string nil for those that were set aside
---@return string? problem
function Contents:export_pages(query, owner, outbox, policy)
  local after, intact = 0, schema.intact(policy and "records" or "set_aside")
  if policy then intact = intact .. ", size" end
  query = query:format(self.format >= FIRST_WITH_CHECKSUMS and intact or "1")
  repeat
    local rows, problem = self.database:run(query, owner, after)
    if not rows then return problem end
    for _, row in ipairs(rows) do
      local bytes, is_intact = row[2], row[6] == 1
      if row[7] then bytes, is_intact = pieces.join(self.database, owner, row[1], row[7]) end
      if not bytes then return tostring(is_intact) end
      local record = is_intact and describe(bytes, row[3]) or { state = "damaged", hex = text.hex(bytes) }
      record.outbox, record.state = outbox, record.state or policy and "waiting" or "set_aside"
      record.policy, record.reason, record.time = policy ~= Outbox.REPLIES and policy or nil, row[4], row[5]
      if bytes ~= "" then say_json(record, KEYS) end -- or else it has left meanwhile
      after = row[1]
    end
  until not rows[1]
end

---@return string? problem
function Contents:export()
  for _, outbox in ipairs(self.outboxes) do
    local queues, problem = self.database:run("SELECT id, policy FROM queues WHERE outbox = ?", outbox[1])
    for _, queue in ipairs(queues or {}) do
      if not problem and self:is_wanted(queue[2]) then
        problem = self:export_pages(WAITING_PAGE, queue[1], outbox[2], queue[2])
      end
    end
    problem = problem or not self.args.waiting and self:export_pages(SET_ASIDE_PAGE, outbox[1], outbox[2])
    if problem then return problem end
  end
end

function Contents:close()
  self.database:close(true)
end

return Contents
