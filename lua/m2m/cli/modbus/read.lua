-- m2m modbus read.

local Plan = require "m2m.modbus.mirror.plan"
local Poller = require "m2m.modbus.mirror.poller"
local codec = require("m2m.core").modbus
local pdu = require "m2m.modbus.wire.pdu"
local target = require "m2m.cli.modbus.target"
local terminal = require "m2m.cli.terminal"
local text = require "m2m.base.text"

---@class m2m.ModbusReading
---@field value? m2m.Value
---@field registers? string
---@field problem? string

local KEYS = { "name", "value", "unit", "words", "error" }
local ORDERS = { "abcd", "cdab", "badc", "dcba" }
local TYPES_BY_COUNT = { { "u16", "i16" }, { "u32", "i32", "f32" }, nil, { "u64", "i64", "f64" } }

---@param args table
---@return m2m.ModbusEntry[]
local function choose_entries(args)
  local area, address = target.area(args)
  local entries = {}
  if area then
    if args.names[1] then terminal.refuse "names need --map FILE" end
    if address + args.count > 0x10000 then terminal.refuse "the last address is past 65535" end
    for i = 1, args.count do
      entries[i] = {
        name = tostring(address + i - 1), area = area.name, address = address + i - 1, count = 1,
        type = area.has_bits and "bool" or "u16", order = "abcd",
      }
    end
    return entries
  end
  local all = target.entries(args)
  for i, name in ipairs(args.names) do entries[i] = target.find(all, name) end
  return entries[1] and entries or all
end

---@param sorted m2m.ModbusEntry[] in their plan's order
---@param readings table<m2m.ModbusEntry, m2m.ModbusReading> to fill in
---@return m2m.ModbusSink
local function new_sink(sorted, readings)
  local sink = {}
  function sink.on_values(_, block, values, data)
    for i = block.first, block.last do
      local entry, value = sorted[i], values[i - block.first + 1]
      local start = 2 * (entry.address - block.address)
      readings[entry] = {
        value = value, problem = value == nil and "its value is past 2^63 - 1" or nil,
      }
      if not pdu.AREAS[entry.area].has_bits then
        readings[entry].registers = data:sub(start + 1, start + 2 * entry.count)
      end
    end
  end
  function sink.on_failure(_, block, message)
    for i = block.first, block.last do readings[sorted[i]] = { problem = message } end
  end
  return sink
end

---@param client m2m.ModbusClient
---@param device integer
---@param entries m2m.ModbusEntry[]
---@return table<m2m.ModbusEntry, m2m.ModbusReading>
---@return string? absence why the rest could not be read
local function read_all(client, device, entries)
  local plan, sorted = Plan.new(entries, {})
  local readings, position, has_looked = {}, 1, false
  local poller = Poller.new(client, device, new_sink(sorted, readings))
  while plan.blocks[position] do
    local absence = poller:poll(plan, position)
    if not absence then
      position = position + 1
    elseif has_looked or not entries[2] or not poller:look_for_device(plan) then
      return readings, absence
    else
      has_looked = true
    end
  end
  return readings
end

---@param registers string
---@return string
local function words_of(registers)
  return (text.hex(registers):gsub("....", " %0"):sub(2))
end

---Prints a line for each order, with what the registers are as each type of their size.
---@param registers string
local function print_readings(registers)
  local count = #registers // 2
  for i, order in ipairs(TYPES_BY_COUNT[count] and ORDERS or {}) do
    local cells, values = { "", order }, {}
    for _, name in ipairs(TYPES_BY_COUNT[count]) do
      local fields = codec.fields { { area = "input", address = 0, type = name, order = order } }
      fields:decode(1, 1, 0, registers, values)
      cells[#cells + 1] = name .. " " .. (values[1] and target.format(values[1]) or "past 2^63 - 1")
    end
    -- One register has no words to swap.
    if count > 1 or i % 2 == 1 then terminal.say("%s", table.concat(cells, "\t")) end
  end
end

---@param args table
---@param entry m2m.ModbusEntry
---@param reading m2m.ModbusReading
local function print_entry(args, entry, reading)
  local words = args.raw and reading.registers and words_of(reading.registers) or nil
  if reading.problem then terminal.complain("%s: %s", entry.name, reading.problem) end
  if args.json then
    local record = {
      name = entry.name, value = reading.value, unit = entry.unit, words = words, error = reading.problem,
    }
    local keys = {}
    for _, key in ipairs(KEYS) do keys[#keys + 1] = record[key] ~= nil and key or nil end
    terminal.say("%s", require("m2m.base.json").encode(record, keys))
    return
  end
  if reading.problem and not words then return end
  local cells = { entry.name, reading.problem and "" or target.format(reading.value) }
  if entry.unit or words then cells[3], cells[4] = text.printable(entry.unit or ""), words end
  terminal.say("%s", table.concat(cells, "\t"))
  if words then print_readings(reading.registers) end
end

---With no map, nothing says which registers belong together, so each is shown with the next too.
---@param entries m2m.ModbusEntry[]
---@param readings table<m2m.ModbusEntry, m2m.ModbusReading>
local function pair_registers(entries, readings)
  for i = 1, #entries - 1 do
    local own, following = readings[entries[i]], readings[entries[i + 1]]
    if own and own.registers and following and following.registers then
      own.registers = own.registers .. following.registers
    end
  end
end

---@param args table
---@return integer status
return function(args)
  local entries, status = choose_entries(args), terminal.SUCCESS
  local client <close> = target.connect(args)
  local device = terminal.with_usage(client.check_device, client, "modbus.read", args.device)
  local readings, absence = read_all(client, device, entries)
  if not args.map then pair_registers(entries, readings) end
  for _, entry in ipairs(entries) do
    if readings[entry] then print_entry(args, entry, readings[entry]) end
    if readings[entry] and readings[entry].problem then status = terminal.FAILURE end
  end
  return absence and terminal.fail(absence) or status
end
