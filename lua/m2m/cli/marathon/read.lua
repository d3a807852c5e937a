-- m2m marathon read.

local m2m = require "m2m"
local service = require "m2m.cli.service"
local target = require "m2m.cli.marathon.target"
local terminal = require "m2m.cli.terminal"
local text = require "m2m.base.text"
local types = require "m2m.tree.types"
local values = require "m2m.marathon.wire.values"

---@param args table
---@param row m2m.ExchangeRow
---@param value? m2m.Value
---@param code? integer
local function show(args, row, value, code)
  if row.escape then value = values.unescape(value) end
  target.report(args, row, { value = value, code = code, time = args.watch and os.time() or nil })
  if args.json or code then return end
  local unit = row.unit and "\t" .. text.printable(row.unit) or ""
  terminal.say("%s\t%s%s", row.name or row.index, text.printable(types.of(value).format(value)), unit)
end

---Reads once, and prints what differs from the last time.
---@param args table
---@param client m2m.MarathonClient
---@param rows m2m.ExchangeRow[]
---@param last table what was printed for each row, and the latest `problem`
---@return boolean all_read
local function poll(args, client, rows, last)
  local indexes = {}
  for i, row in ipairs(rows) do indexes[i] = row.index end
  local read, codes = client:read(indexes)
  if not read and codes ~= last.problem then terminal.complain("%s", codes) end
  for i, row in ipairs(rows) do
    local value, code = read and read[row.index], read and codes[row.index]
    local state = read and ("%q %s"):format(value, code)
    if state and state ~= last[i] then show(args, row, value, code) end
    last[i] = state
  end
  last.problem = not read and codes
  return read ~= nil and next(codes) == nil
end

---@param args table
---@return integer status
return function(args)
  local list, rows, last = target.rows(args), {}, {}
  for i, key in ipairs(args.index) do rows[i] = target.find(list, key) end
  rows = rows[1] and rows or list
  if not rows[1] then terminal.refuse "give an index to read, or --exchange FILE" end
  local client <close> = target.connect(args)
  if not args.watch then return poll(args, client, rows, last) and terminal.SUCCESS or terminal.FAILURE end
  service.prepare()
  local _ <close> = m2m.spawn(function()
    while true do
      local start = m2m.now()
      poll(args, client, rows, last)
      m2m.sleep(math.max(0, start + args.interval - m2m.now()))
    end
  end)
  service.run()
  return terminal.SUCCESS
end
