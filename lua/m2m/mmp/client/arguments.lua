-- What scripts pass to a client, as the text that goes in a packet.

local check = require "m2m.base.check"
local packet = require "m2m.mmp.wire.packet"
local types = require "m2m.tree.types"

local arguments = {}

local PRIORITY = check.expect("an integer, or " .. packet.NAME.wanted, function(priority)
  return math.type(priority) == "integer" or packet.NAME.test(priority)
end)

arguments.IDENTITY = { name = packet.NAME, host = packet.NAME, priority = PRIORITY }

---@param where string
---@param ... any
---@return string ... each as text
function arguments.payloads(where, ...)
  local payloads = table.pack(...)
  if payloads.n == 0 or payloads[1] == "" then check.misuse("%s: a message needs an endpoint", where) end
  for i = 1, payloads.n do
    local value_type = types.of(payloads[i])
      or check.misuse("%s: payload %d must be a string, a number or a boolean", where, i)
    payloads[i] = value_type.format(payloads[i])
  end
  return table.unpack(payloads, 1, payloads.n)
end

---@param where string
---@param identity? string|m2m.MmpIdentity a string is a name
---@param priority string where it has none
---@param host string likewise
---@return string priority
---@return string host
---@return string name
function arguments.identity(where, identity, priority, host)
  if type(identity) == "string" then identity = { name = identity } end
  identity = check.options(where, identity, arguments.IDENTITY)
  return tostring(identity.priority or priority), identity.host or host, identity.name or ""
end

return arguments
