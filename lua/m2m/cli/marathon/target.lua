-- What `marathon read` and `write` share: the device, the names of its indexes, and how a result
-- is printed.

local check = require "m2m.base.check"
local terminal = require "m2m.cli.terminal"
local values = require "m2m.marathon.wire.values"

local target = {}

---Ends the program if the list cannot be read.
---@param args table
---@return m2m.ExchangeRow[] rows none without --exchange
function target.rows(args)
  if not args.exchange then return {} end
  local rows, problem = require("m2m.marathon.exchange.list").from("m2m", args.exchange)
  return rows or os.exit(terminal.fail(problem), true)
end

---Ends the program if the key stands for no index. Letter case counts only between names that
---differ in nothing else.
---@param rows m2m.ExchangeRow[]
---@param key string an index or a name
---@return m2m.ExchangeRow row with no name, if the list lacks the index
function target.find(rows, key)
  local index = key:find "^%d+$" and tonumber(key)
  local alike, names = {}, {}
  for _, row in ipairs(rows) do
    if row.index == index or not index and row.name == key then return row end
    if row.name:lower() == key:lower() then alike[#alike + 1] = row end
    names[row.name] = true
  end
  if index and index <= 65535 then return { index = index } end
  if index then terminal.refuse("'%s' is not an index from 0 to 65535", key) end
  if not rows[1] then terminal.refuse("'%s' is not an index; for names, give --exchange FILE", key) end
  if #alike == 1 then return alike[1] end
  terminal.refuse("'%s' is not in the exchange list%s", key, check.suggestion(key, names))
end

---Ends the program if the device cannot be reached at all.
---@param args table
---@return m2m.MarathonClient
function target.connect(args)
  local password = require("m2m.cli.marathon").password(args)
  local client, problem = terminal.with_usage(require("m2m.marathon").connect, args.address, {
    password = password, timeout = args.timeout, retries = args.retries, version = args.protocol,
    crc = args.crc == "auto" and "auto" or args.crc == "yes",
  })
  return client or os.exit(terminal.fail(problem), true)
end

---Prints one index's outcome as JSON, if that was asked for, and complains if it is an error.
---@param args table
---@param row m2m.ExchangeRow
---@param outcome {value: m2m.Value?, code: integer?, time: integer?}
function target.report(args, row, outcome)
  local subject = ("index %d%s"):format(row.index, row.name and " (" .. row.name .. ")" or "")
  local record = {
    time = outcome.time, index = row.index, name = row.name, value = outcome.value, code = outcome.code,
    unit = not outcome.code and row.unit or nil,
    error = outcome.code and subject .. ": " .. values.explain(outcome.code, args.action == "write"),
  }
  if record.error then terminal.complain("%s", record.error) end
  if not args.json then return end
  local keys = {}
  for _, key in ipairs { "time", "index", "name", "value", "unit", "code", "error" } do
    if record[key] ~= nil then keys[#keys + 1] = key end
  end
  terminal.say("%s", require("m2m.base.json").encode(record, keys))
end

return target
