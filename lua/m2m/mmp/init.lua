-- MMP: a bus on which the programs of one device exchange messages.
-- Each part is loaded on first use.

local Owner = require "m2m.loop.owner"
local packet = require "m2m.mmp.wire.packet"

local mmp = { encode = packet.encode, decode = packet.decode, hex = packet.hex, unhex = packet.unhex }

---@param options? m2m.BrokerOptions
---@return m2m.Broker?
---@return string? message
---@return string? code
function mmp.broker(options)
  return require("m2m.mmp.broker").open(options)
end

---@param address? string
---@param options m2m.MmpClientOptions
---@return m2m.MmpClient?
---@return string? message
---@return string? code
function mmp.connect(address, options)
  return require("m2m.mmp.client").open(address, options)
end

---@param tree m2m.Tree
---@param client m2m.MmpClient
---@return m2m.Exposure
function mmp.expose(tree, client)
  return require("m2m.mmp.tree.expose").open(tree, client)
end

---@param tree m2m.Tree
---@param path string
---@param client m2m.MmpClient
---@param target string|m2m.MmpIdentity
---@param options? {writable: m2m.Writable?}
---@return m2m.RemoteTree
function mmp.mount(tree, path, client, target, options)
  return require("m2m.mmp.tree.mount")(tree, path, client, target, options)
end

return Owner.per_script(mmp)
