-- m2m modbus simulate: the device that a map describes. It prints each write.

local Server = require "m2m.modbus.server"
local codec = require("m2m.core").modbus
local m2m = require "m2m"
local map_entries = require "m2m.modbus.wire.entries"
local service = require "m2m.cli.service"
local target = require "m2m.cli.modbus.target"
local terminal = require "m2m.cli.terminal"

---@param entries m2m.ModbusEntry[]
---@return m2m.Tree tree with the values of registers that are all 0, or the nearest that the map allows
local function new_tree(entries)
  local tree, fields, zeros, values = m2m.tree(), codec.fields(entries), ("\0"):rep(250), {}
  for i, entry in ipairs(entries) do
    local value_type = map_entries.leaf_type(entry, fields:is_whole(i))
    fields:decode(i, i, entry.address, zeros, values)
    tree:define(entry.name, { type = value_type.name, value = values[1], writable = true })
    if entry.min and values[1] < entry.min then tree:set(entry.name, entry.min) end
    if entry.max and values[1] > entry.max then tree:set(entry.name, entry.max) end
  end
  return tree
end

---@param tree m2m.Tree
---@param entry m2m.ModbusEntry
---@param typed string
local function preset(tree, entry, typed)
  local value = target.parse(entry.name, typed, tree:find(entry.name).type --[[@as m2m.Type]])
  if not codec.fields({ entry }):encode(1, value) then
    terminal.refuse("%s", map_entries.misfit(entry, entry.name, value))
  end
  tree:set(entry.name, value)
end

---@param args table
---@return integer status
return function(args)
  if args.device == 0 then terminal.refuse "a device's id is from 1 to 255" end
  local entries = target.entries(args, Server.overlap_finder())
  local tree = new_tree(entries)
  for _, pair in ipairs(args.changes) do preset(tree, target.assignment(entries, pair)) end
  tree:watch("", function(value, path) terminal.say("%s\t%s", path, target.format(value)) end)
  service.prepare()
  local options = { listen = args.address, device = args.device, framing = args.framing }
  return service.serve(terminal.with_usage(Server.start, tree, entries, options))
end
