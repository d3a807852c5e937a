-- MarathonTP: a text protocol for reading and writing numbered variables.
-- Each part is loaded on first use, since a device seldom needs them all.

local Owner = require "m2m.loop.owner"
local frame = require "m2m.marathon.wire.frame"

local marathon = { encode = frame.encode, decode = frame.decode }

---@param tree m2m.Tree
---@param options? m2m.MarathonServerOptions
---@return m2m.MarathonServer?
---@return string? message
---@return string? code
function marathon.serve(tree, options)
  return require("m2m.marathon.server").open(tree, options)
end

---@param address string
---@param options? m2m.MarathonClientOptions
---@return m2m.MarathonClient?
---@return string? message
---@return string? code
function marathon.connect(address, options)
  return require("m2m.marathon.client").open(address, options)
end

---@param options? m2m.DiscoveryOptions
---@return m2m.DiscoveredDevice[]?
---@return string? message
---@return string? code
function marathon.discover(options)
  return require("m2m.marathon.client.discovery").run(options)
end

---@param tree m2m.Tree
---@param client m2m.MarathonClient
---@param options m2m.MirrorOptions
---@return m2m.Mirror?
---@return string? message
---@return string? code
function marathon.mirror(tree, client, options)
  return require("m2m.marathon.client.mirror").open(tree, client, options)
end

return Owner.per_script(marathon)
