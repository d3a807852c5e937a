-- Modbus, over TCP and serial lines. Each part is loaded on first use.

local Owner = require "m2m.loop.owner"

local modbus = {}

---@param address string
---@param options? m2m.ModbusClientOptions
---@return m2m.ModbusClient?
---@return string? message
---@return string? code
function modbus.connect(address, options)
  return require("m2m.modbus.client").open(address, options)
end

---@param tree m2m.Tree
---@param client m2m.ModbusClient
---@param options m2m.ModbusMirrorOptions
---@return m2m.ModbusMirror?
---@return string? message
---@return string? code
function modbus.mirror(tree, client, options)
  return require("m2m.modbus.mirror").open(tree, client, options)
end

---@param tree m2m.Tree
---@param options m2m.ModbusServerOptions
---@return m2m.ModbusServer?
---@return string? message
---@return string? code
function modbus.serve(tree, options)
  return require("m2m.modbus.server").open(tree, options)
end

return Owner.per_script(modbus)
