-- What the Modbus commands share: the map, the client, and values as a user types and reads them.

local Client = require "m2m.modbus.client"
local arguments = require "m2m.cli.arguments"
local maps = require "m2m.modbus.map"
local pdu = require "m2m.modbus.wire.pdu"
local terminal = require "m2m.cli.terminal"
local text = require "m2m.base.text"
local types = require "m2m.tree.types"

local target = {}

local BOOLEANS = { ["1"] = true, on = true, ["true"] = true, ["0"] = false, off = false, ["false"] = false }

---@param message? string
local function give_up(message)
  os.exit(terminal.fail(message --[[@as string]]), true)
end

---@param args table
---@return m2m.ModbusArea? area that was named in place of a map
---@return integer address
function target.area(args)
  for name, area in pairs(pdu.AREAS) do
    if args[name] and args.map then terminal.refuse("give --map or --%s, not both", name) end
    if args[name] then return area, args[name] end
  end
  return nil, 0
end

---Names each row that is left out. Ends the program if there is no map to use.
---@param args table
---@param find_problem? m2m.ModbusEntryCheck
---@return m2m.ModbusEntry[]
function target.entries(args, find_problem)
  if not args.map then
    terminal.refuse("give --map FILE%s", args.action == "simulate" and "" or ", or --holding ADDRESS")
  end
  local entries, skipped = terminal.with_usage(maps.load, "modbus.map", args.map, args, find_problem)
  if not entries then give_up(skipped) end
  for _, row in ipairs(skipped --[[@as table]]) do
    terminal.complain("%s; the row is left out", row.message)
  end
  return entries
end

---@param entries m2m.ModbusEntry[]
---@param name string
---@return m2m.ModbusEntry
function target.find(entries, name)
  local entry, problem = maps.find(entries, name)
  if not entry then terminal.refuse("%s", problem) end
  return entry --[[@as m2m.ModbusEntry]]
end

---@param entries m2m.ModbusEntry[]
---@param pair string
---@return m2m.ModbusEntry
---@return string value
function target.assignment(entries, pair)
  local change, problem = arguments.assignment "NAME"(pair)
  if not change then terminal.refuse("%s", problem) end
  ---@cast change -nil
  return target.find(entries, change.key), change.text
end

---@param name string
---@param typed string
---@param value_type m2m.Type
---@return m2m.Value
function target.parse(name, typed, value_type)
  local value, digits = value_type.parse(typed), typed:match "^0[xX](%x+)$"
  if value_type == types.named.bool then value = BOOLEANS[typed:lower()] end
  if value == nil and digits and #digits < 16 then value = value_type.accept(tonumber(digits, 16)) end
  if value == nil then
    terminal.refuse("%s is of type %s, and cannot hold '%s'", name, value_type.name, typed)
  end
  return value --[[@as m2m.Value]]
end

---@param value m2m.Value
---@return string
function target.format(value)
  return text.printable(types.of(value).format(value))
end

---@param args table
---@return m2m.ModbusClient
function target.connect(args)
  local options = { timeout = args.timeout, retries = args.retries, framing = args.framing }
  local client, problem = terminal.with_usage(Client.open, args.address, options)
  if not client then give_up(problem) end
  return client
end

return target
