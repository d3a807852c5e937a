-- mmp.expose: a tree's endpoints on the bus.

local Client = require "m2m.mmp.client"
local Owner = require "m2m.loop.owner"
local Tree = require "m2m.tree"
local check = require "m2m.base.check"
local packet = require "m2m.mmp.wire.packet"

---@class m2m.Exposure: m2m.Resource
---@field tree m2m.Tree
---@field client m2m.MmpClient
---@field subscribers? m2m.Subscribers from the first request that needs them
---@field private closed? boolean
local Exposure = { __name = "m2m.mmp.exposure" }
Exposure.__index = Exposure

---How many payloads each takes after its name.
---@type table<string, {min: integer, max: number}>
local ENDPOINTS = {
  get = { min = 1, max = 1 }, set = { min = 2, max = 2 }, call = { min = 1, max = math.huge },
  describe = { min = 1, max = 1 }, watch = { min = 1, max = 1 }, unwatch = { min = 1, max = 1 },
  watching = { min = 1, max = 1 }, [packet.PROBE] = { min = 1, max = packet.MAX_HOPS },
}

---@param tree m2m.Tree
---@param client m2m.MmpClient
---@return m2m.Exposure
function Exposure.open(tree, client)
  check.argument("mmp.expose", "tree", tree, Tree.EXPECTED)
  check.argument("mmp.expose", "client", client, Client.EXPECTED)
  if client.version == 1 then check.misuse "mmp.expose: a tree needs version 2, for its many payloads" end
  for name in pairs(ENDPOINTS) do
    if client.endpoints.handlers[name] then
      check.misuse("mmp.expose: the client already has a handler of '%s'", name)
    end
  end
  local self = setmetatable({ tree = tree, client = client }, Exposure)
  for name, endpoint in pairs(ENDPOINTS) do
    client:on(name, function(...)
      local payloads = { ... }
      local caller = table.remove(payloads)
      if #payloads < endpoint.min then return nil, "too few payloads", "too_few" end
      if #payloads > endpoint.max then return nil, "too many payloads", "too_many" end
      return require("m2m.mmp.tree.handlers")[name](self, caller, table.unpack(payloads))
    end)
  end
  return Owner.register(self)
end

---Takes the tree off the bus. The client stays on it.
function Exposure:close()
  if self.closed then return end
  self.closed = true
  for name in pairs(ENDPOINTS) do self.client:on(name, nil) end
  if self.subscribers then self.subscribers:close() end
end

Exposure.__close = Exposure.close
check.methods(Exposure, "exposure", "close")

return Exposure
