-- M3DA: a compact protocol for reporting to a server and taking its commands.
-- Each end is loaded on first use, since a device needs only one.

local Owner = require "m2m.loop.owner"

local m3da = {}

---@param parts m2m.Envelope
---@return string bytes
function m3da.encode(parts)
  return require("m2m.m3da.wire.codec").encode(parts)
end

---@param bytes string
---@param options? m2m.M3daLimitOptions
---@return any ... as the codec's
function m3da.decode(bytes, options)
  return require("m2m.m3da.wire.codec").decode(bytes, options)
end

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
