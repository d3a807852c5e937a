-- MarathonTP: a text protocol for reading and writing numbered variables.
-- Each end is loaded on first use, since a device seldom needs both.

local frame = require "m2m.marathon.frame"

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

return marathon
