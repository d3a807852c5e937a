-- mmp.expose: a tree's endpoints on the bus.

local Client = require "m2m.mmp.client"
local LoopGuard = require "m2m.mmp.tree.loops"
local Owner = require "m2m.loop.owner"
local Reply = require "m2m.mmp.tree.reply"
local Subscribers = require "m2m.mmp.tree.subscribers"
local Tree = require "m2m.tree"
local check = require "m2m.base.check"
local readings = require "m2m.mmp.tree.readings"
local types = require "m2m.tree.types"

---@class m2m.Exposure
---@field private tree m2m.Tree
---@field private client m2m.MmpClient
---@field private subscribers m2m.Subscribers
local Exposure = { __name = "m2m.mmp.exposure" }
Exposure.__index = Exposure

---Each takes the exposure, the caller, and the payloads after the endpoint.
---@type table<string, {min: integer, max: number, run: function}>
local ENDPOINTS = {
  get = { min = 1, max = 1 }, set = { min = 2, max = 2 }, call = { min = 1, max = math.huge },
  describe = { min = 1, max = 1 }, watch = { min = 1, max = 1 }, unwatch = { min = 1, max = 1 },
  watching = { min = 1, max = 1 }, [LoopGuard.PROBE] = { min = 1, max = LoopGuard.MAX_HOPS },
}

---Each value leaves as soon as it is read, so that it cannot follow one that another `get` read later.
---@param read m2m.MmpRead
---@return function run
local function reporter(read)
  return function(self, caller, path)
    local top = self.tree:find(path)
    if not top then return nil, "no such path", "not_found" end
    local reply = Reply.new(self.client, caller.sender)
    local news <close> = self.subscribers:overhear()
    local problem, code = readings.walk(top, path, caller.sender, function(node, node_path)
      if not reply:await_room() then return end
      news.told:remove(node_path)
      local messages, failure, failure_code
      if node.loops and node ~= top then
        messages, failure, failure_code =
          node.loops:read(caller.sender, function() return read(node, node_path, caller) end)
      else
        messages, failure, failure_code = read(node, node_path, caller)
      end
      for _, message in ipairs(messages) do
        if reply:await_room() then reply:send(news:latest(message)) end
      end
      return failure, failure_code
    end)
    local unsent = reply:finish()
    if problem or unsent then return nil, problem or unsent, code end
  end
end

ENDPOINTS.get.run, ENDPOINTS.describe.run = reporter(readings.values), reporter(readings.descriptions)

function ENDPOINTS.watch.run(self, caller, path)
  if not self.tree:find(path) then return nil, "no such path", "not_found" end
  return self.subscribers:add(caller.sender, path)
end

function ENDPOINTS.watching.run(self, caller, path)
  if not self.subscribers:is_current(caller.sender, path) then return nil, "no such watch", "not_found" end
end

function ENDPOINTS.unwatch.run(self, caller, path)
  if not self.tree:find(path) then return nil, "no such path", "not_found" end
  self.subscribers:remove(caller.sender, path)
end

-- It goes wherever a read of the whole tree would.
ENDPOINTS[LoopGuard.PROBE].run = function(self, caller, ...)
  local hops, is_hidden = { ... }, false
  readings.walk(self.tree:find "", "", caller.sender, function(node)
    if node.loops and node.loops:probe(hops, caller.sender) then is_hidden = true end
  end)
  if is_hidden then return nil, "a program further on does not know probes", "not_found" end
end

function ENDPOINTS.set.run(self, caller, path, text)
  local turn <close> = self.tree.write_locks[path]:queue()
  turn:wait()
  local done, problem, code = self.tree:set_text(path, text, caller)
  return done, problem, code == "refused" and "value" or code
end

function ENDPOINTS.call.run(self, caller, path, ...)
  local payloads, args = { ... }, {}
  if #payloads % 2 == 1 then return nil, "a name has no value", "too_few" end
  for i = 1, #payloads, 2 do
    local position = payloads[i]:find "^[1-9]%d?%d?%d?$" and tonumber(payloads[i])
    args[position or payloads[i]] = types.guess(payloads[i + 1])
  end
  return self.tree:call(path, args, caller)
end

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
  local subscribers = Subscribers.new(tree, client)
  local self = setmetatable({ tree = tree, client = client, subscribers = subscribers }, Exposure)
  for name, endpoint in pairs(ENDPOINTS) do
    client:on(name, function(...)
      local payloads = { ... }
      local caller = table.remove(payloads)
      if #payloads < endpoint.min then return nil, "too few payloads", "too_few" end
      if #payloads > endpoint.max then return nil, "too many payloads", "too_many" end
      return endpoint.run(self, caller, table.unpack(payloads))
    end)
  end
  return Owner.register(self)
end

---Takes the tree off the bus. The client stays on it.
function Exposure:close()
  if self.subscribers.closed then return end
  for name in pairs(ENDPOINTS) do self.client:on(name, nil) end
  self.subscribers:close()
end

Exposure.__close = Exposure.close
check.methods(Exposure, "exposure", "close")

return Exposure
