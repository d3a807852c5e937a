-- m2m modbus write. All values are checked before the first is sent.

local Leaf = require "m2m.tree.leaf"
local Plan = require "m2m.modbus.mirror.plan"
local map_entries = require "m2m.modbus.wire.entries"
local pdu = require "m2m.modbus.wire.pdu"
local target = require "m2m.cli.modbus.target"
local terminal = require "m2m.cli.terminal"
local types = require "m2m.tree.types"
local write_entry = require "m2m.modbus.mirror.write"

---@param args table
---@param area m2m.ModbusArea
---@param address integer
---@return integer status
local function write_bare(args, area, address)
  local values = {}
  for i, typed in ipairs(args.changes) do
    values[i] = target.parse("a " .. area.noun, typed, area.has_bits and types.named.bool or types.named.i32)
  end
  local client <close> = target.connect(args)
  local request = { device = args.device, [area.name] = address, values = values }
  local done, problem = terminal.with_usage(client.write, client, request)
  return done and terminal.SUCCESS or terminal.fail(problem --[[@as string]])
end

---@param entries m2m.ModbusEntry[]
---@param pair string
---@return {name: string, plan: m2m.ModbusPlan, value: m2m.Value}
local function check_change(entries, pair)
  local entry, typed = target.assignment(entries, pair)
  if entry.writable == false or not pdu.AREAS[entry.area].write_many then
    terminal.refuse("%s is read-only", entry.name)
  end
  local plan = Plan.new({ entry }, {})
  local value_type = map_entries.leaf_type(entry, plan.fields:is_whole(1))
  local value = target.parse(entry.name, typed, value_type)
  local leaf = Leaf.new(entry.name, { type = value_type.name, min = entry.min, max = entry.max })
  local _, problem = leaf:check(entry.name, value)
  if not problem and not plan.fields:encode(1, value) then
    problem = map_entries.misfit(entry, entry.name, value)
  end
  if problem then terminal.refuse("%s", problem) end
  return { name = entry.name, plan = plan, value = value }
end

---@param args table
---@return integer status
return function(args)
  local area, address = target.area(args)
  if area then return write_bare(args, area, address) end
  local entries, changes = target.entries(args), {}
  for i, pair in ipairs(args.changes) do changes[i] = check_change(entries, pair) end
  local client <close> = target.connect(args)
  for i, change in ipairs(changes) do
    local name = change.name
    local done, problem = write_entry(client, args.device, change.plan, 1, change.value, name)
    if not done then
      local rest = changes[i + 1] and "; the rest were not sent" or ""
      return terminal.fail(("%s: %s%s"):format(name, problem, rest))
    end
  end
  return terminal.SUCCESS
end
