-- m2m modbus: a technician's tools. This file has their arguments, and each action has its own.

local arguments = require "m2m.cli.arguments"

local modbus = { summary = "Read, write, find and simulate Modbus devices." }

local to_address = arguments.address "m2m.modbus.wire.framing"
local to_device = arguments.integer("a device id", 0, 255)

---@param text string
---@return integer?
---@return string? problem
local function to_register(text)
  local digits = text:match "^0[xX](%x%x?%x?%x?)$"
  return arguments.integer("an address", 0, 0xffff)(digits and tostring(tonumber(digits, 16)) or text)
end

---@param parent table
---@param name string
---@param summary string
---@return table command
local function declare_action(parent, name, summary)
  local command = parent:command(name, summary)
  command:argument("address", "As in tcp://192.168.1.20 or serial:///dev/ttyUSB0?baud=9600.")
    :convert(to_address)
  command:option("--framing", "rtu for a converter that passes RTU frames over TCP."):choices { "tcp", "rtu" }
  return command
end

---@param command table
local function declare_map(command)
  command:option("--device", "The unit id.", "1"):convert(to_device)
  command:option("--map", "The register map, as CSV."):argname "<file>"
  command:option("--order", "That of words and bytes, where the map gives none.")
    :choices { "abcd", "cdab", "badc", "dcba" }
  command:option("--numbering", "How the map counts: from 0, from 1, or as 40001.")
    :choices { "wire", "one", "modicon" }
  command:flag("--strict", "Stop at a row of the map that cannot be used.")
end

---@param command table
---@param ... string areas that it can name in place of a map
local function declare_access(command, ...)
  local areas = {}
  for i, area in ipairs { ... } do
    areas[i] = command:option("--" .. area, "An address as on the wire, in place of a map.")
      :argname("<address>"):convert(to_register)
  end
  command:mutex(table.unpack(areas))
  command:option("--timeout", "Seconds to wait for each answer.", "1"):convert(arguments.seconds)
end

---@param command table
local function declare_read(command)
  command:argument("names", "Names from the map. With none, all of them."):argname("<name>"):args "*"
  declare_map(command)
  declare_access(command, "holding", "input", "coil", "discrete")
  command:option("--count", "How many to read from that address.", "1")
    :convert(arguments.integer("a count", 1, 0x10000))
  command:option("--retries", "How often a read is sent again.", "1")
    :convert(arguments.integer("a count", 0, 100))
  command:flag("--raw", "Also print the registers, and each way of reading them.")
  command:flag("--json", "Print JSON Lines.")
end

---@param command table
function modbus.declare(command)
  command:command_target "action"
  declare_read(declare_action(command, "read", "Print name, value and unit."))
  local write = declare_action(command, "write", "Change values.")
  write:argument("changes", "As in speed=42.5. With --holding or --coil, bare values.")
    :argname("<name>=<value>"):args "+"
  declare_map(write)
  declare_access(write, "holding", "coil")
  local scan = declare_action(command, "scan", "Find the devices that answer.")
  scan:option("--first", "The first device id to try.", "1"):convert(arguments.integer("a device id", 1, 255))
  scan:option("--last", "The last one.", "247"):convert(arguments.integer("a device id", 1, 255))
  scan:option("--timeout", "Seconds to wait for each.", "0.1"):convert(arguments.seconds)
  local simulate = declare_action(command, "simulate", "Be the device that a map describes.")
  simulate:argument("changes", "A first value, as in voltage=230.1."):argname("<name>=<value>"):args "*"
  declare_map(simulate)
end

---@param args table
---@return integer status
function modbus.run(args)
  return require("m2m.cli.modbus." .. args.action)(args)
end

return modbus
