-- m2m marathon write. A value leaves as it was typed, unless the exchange list tells its type.

local target = require "m2m.cli.marathon.target"
local terminal = require "m2m.cli.terminal"
local types = require "m2m.tree.types"
local values = require "m2m.marathon.wire.values"

---@param row m2m.ExchangeRow
---@param text string
---@return m2m.Value
local function value_for(row, text)
  local value = text
  if row.type then value = types.named[row.type].parse(text) end
  if value == nil then terminal.refuse("'%s' is not a value for %s, of type %s", text, row.name, row.type) end
  return row.escape and values.escape(value) or value
end

---@param args table
---@return integer status
return function(args)
  local list, rows, changes = target.rows(args), {}, {}
  for i, change in ipairs(args.changes) do
    local row = target.find(list, change.key)
    if changes[row.index] then terminal.refuse("index %d is given twice", row.index) end
    rows[i], changes[row.index] = row, value_for(row, change.text)
  end
  local client <close> = target.connect(args)
  local done, message, _, codes = client:write(changes)
  if not done and not codes then return terminal.fail(message) end
  for i, row in ipairs(rows) do
    local code = codes and codes[row.index]
    target.report(args, row, { value = not code and args.changes[i].text or nil, code = code })
  end
  return done and terminal.SUCCESS or terminal.FAILURE
end
