-- m2m marathon write. Values leave as they were typed, since only the device knows their types.

local target = require "m2m.cli.marathon.target"
local terminal = require "m2m.cli.terminal"
local values = require "m2m.marathon.values"

---@param args table
---@return integer status
return function(args)
  local list, rows, changes = target.rows(args), {}, {}
  for i, change in ipairs(args.changes) do
    local row = target.find(list, change.key)
    if changes[row.index] then terminal.refuse("index %d is given twice", row.index) end
    rows[i], changes[row.index] = row, row.escape and values.escape(change.text) or change.text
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
