-- Routes for a device's latest values, and for the history of one: by pages, downsampled, and as CSV.

local bysant = require "m2m.bysant"
local check = require "m2m.base.check"
local csv = require "m2m.base.csv"
local inputs = require "m2m.fleet.http.inputs"
local json = require "m2m.base.json"
local literal = require("m2m.core").number.literal
local paging = require "m2m.fleet.paging"
local reply = require "m2m.fleet.http.reply"
local schemas = require "m2m.fleet.http.schemas"
local text = require "m2m.base.text"

local MAX_BUCKETS, MAX_FILE_NAME = 2000, 100
local CSV = "text/csv; charset=utf-8"

local RANGE = {
  path = inputs.required(inputs.string, "The value's whole name, as in boiler.temperature."),
  from = inputs.optional(inputs.time, "The earliest time, in POSIX seconds."),
  to = inputs.optional(inputs.time, "The latest time."),
  order = inputs.optional(inputs.one_of("asc", "desc"), "By time; asc by default."),
}

---@param call m2m.HttpCall
---@return string path
---@return table options the rest of the query
local function split_query(call)
  local options = check.merge(call.query)
  options.path = nil
  return call.query.path, options
end

---@param fleet m2m.Fleet
---@param call m2m.HttpCall
local function list(fleet, call)
  local path, options = split_query(call)
  if not options.buckets then return paging.page(fleet:history(call.id, path, options)) end
  if options.after or options.limit or options.order then
    return nil, "'buckets' takes no 'after', 'limit' or 'order'", "invalid"
  end
  return paging.page(fleet:downsample(call.id, path, options))
end

---@param value any
---@param breathe fun()
---@return string
local function cell(value, breathe)
  breathe()
  if value == bysant.null then return "" end
  if type(value) == "number" then return literal(value) or csv.quote(json.text(value):sub(2, -2), true) end
  if type(value) ~= "string" then return csv.quote(json.text(value, breathe), true) end
  -- Tabs and line ends are safe inside quotes.
  return csv.quote((value:gsub("[^\t\r\n]+", text.printable)), true)
end

---The status waits for the first page, so that a failure there is still told as one.
---@param fleet m2m.Fleet
---@param call m2m.HttpCall
local function export(fleet, call)
  local exchange, path, range = call.exchange, split_query(call)
  local name = (call.id .. "-" .. path):gsub("[^A-Za-z0-9_.-]", "_"):gsub("^%.", "_"):sub(1, MAX_FILE_NAME)
  local headers = { ["Content-Disposition"] = ('attachment; filename="%s.csv"'):format(name) }
  local function fetch(options) return fleet:history(call.id, path, options) end
  local done, message, code = paging.walk(fetch, range, function(readings, breathe)
    local rows = {}
    if not exchange.started then
      reply.send(exchange, 200, CSV, nil, headers)
      rows[1] = "time,value\r\n"
    end
    for _, reading in ipairs(readings) do
      rows[#rows + 1] = ("%s,%s\r\n"):format(cell(reading.time, breathe), cell(reading.value, breathe))
    end
    return exchange:write(table.concat(rows))
  end)
  if done then exchange:finish() end
  return done, message, code
end

---@type m2m.HttpRoute[]
return {
  {
    name = "listValues", method = "GET", path = "/api/v1/devices/{id}/values",
    summary = "List the latest value of each of a device's paths.",
    query = inputs.page { prefix = inputs.optional(inputs.string, "Only paths that start with this.") },
    returns = schemas.page "Latest",
    run = function(fleet, call) return paging.page(fleet:latest(call.id, call.query)) end,
  },
  {
    name = "listHistory", method = "GET", path = "/api/v1/devices/{id}/history",
    summary = "List a value's readings, or with `buckets` their summaries.",
    query = inputs.page(check.merge(RANGE, {
      buckets = inputs.optional(inputs.integer(1, MAX_BUCKETS), "Equal spans to cut the range into."),
    })),
    returns = { anyOf = { schemas.page "Reading", schemas.page "Bucket" } },
    run = list,
  },
  {
    name = "exportHistory", method = "GET", path = "/api/v1/devices/{id}/history.csv",
    summary = "Export a value's readings, with the columns time and value.",
    query = RANGE, media = CSV, run = export,
  },
}
