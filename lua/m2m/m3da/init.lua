-- M3DA: a compact protocol for reporting to a server and taking its commands.
-- Each end is loaded on first use, since a device needs only one.

local Owner = require "m2m.loop.owner"
local codec = require "m2m.m3da.wire.codec"

local m3da = { encode = codec.encode, decode = codec.decode }

---@param tree m2m.Tree
---@param options m2m.M3daUplinkOptions
---@return m2m.Uplink?
---@return string? message
---@return string? code
function m3da.uplink(tree, options)
  return require("m2m.uplink").open(require "m2m.m3da.device", tree, options)
end

---@param address? string|string[]
---@param options? m2m.M3daServerOptions
---@return m2m.M3daServer?
---@return string? message
---@return string? code
function m3da.listen(address, options)
  return require("m2m.m3da.server").open(address, options)
end

return Owner.per_script(m3da)
