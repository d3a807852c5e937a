-- mmp.expose: a tree's endpoints on the bus.

local Client = require "m2m.mmp.client"
local Queue = require "m2m.queue"
local Subscribers = require "m2m.mmp.subscribers"
local Tree = require "m2m.tree"
local check = require "m2m.check"
local clock = require "m2m.loop.clock"
local log = require "m2m.log"
local packet = require "m2m.mmp.packet"
local readings = require "m2m.mmp.readings"
local types = require "m2m.tree.types"

---@class m2m.Exposure
---@field private tree m2m.Tree
---@field private client m2m.MmpClient
---@field private subscribers m2m.Subscribers
local Exposure = { __name = "m2m.mmp.exposure" }
Exposure.__index = Exposure

-- How many values of one `get` may be unanswered, so that a large tree cannot swamp its reader.
local WINDOW = 256
local TIME_TO_SEND = 8 -- a broker waits 10 s for our outcome
-- A reader may answer values only after our outcome, so we wait just for the broker's refusals.
local TIME_TO_FAIL = 0.25
local LOST = { delivery = true, busy = true }

---@private
---@param to m2m.MmpIdentity
---@param messages string[][]
---@return string? problem the first
function Exposure:send_all(to, messages)
  local deadline, unanswered, first_problem = clock.now() + TIME_TO_SEND, Queue.new(), nil
  for _, message in ipairs(messages) do
    if unanswered:size() == WINDOW then
      local _, problem, code = unanswered:pop():wait(deadline - clock.now())
      if code == "timeout" then return problem end
      first_problem = first_problem or LOST[code] and problem
    end
    local outcome, problem = self.client:post(deadline, packet.SEND.DIRECT,
      to.priority, to.host, to.name, table.unpack(readings.latest(message)))
    if outcome then
      unanswered:push(outcome)
    else
      log.limited("mmp: cannot send %s: %s", message[2], problem)
      first_problem = first_problem or problem
    end
  end
  deadline = clock.now() + TIME_TO_FAIL
  for outcome in Queue.pop, unanswered do
    local _, problem, code = outcome:wait(deadline - clock.now())
    first_problem = first_problem or LOST[code] and problem
  end
  return first_problem
end

---Each takes the exposure, the caller, and the payloads after the endpoint.
---@type table<string, {min: integer, max: number, run: function}>
local ENDPOINTS = {
  get = { min = 1, max = 1 }, set = { min = 2, max = 2 }, call = { min = 1, max = math.huge },
  describe = { min = 1, max = 1 }, watch = { min = 1, max = 1 }, unwatch = { min = 1, max = 1 },
  watching = { min = 1, max = 1 },
}

---@param read fun(node: m2m.Node, path: string, caller: m2m.Caller): string[][], string?, string?
---@return function run
local function reporter(read)
  return function(self, caller, path)
    local node = self.tree:find(path)
    if not node then return nil, "no such path", "not_found" end
    local messages, problem, code = read(node, path, caller)
    local unsent = self:send_all(caller.sender, messages)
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
  return self
end

---Takes the tree off the bus. The client stays on it.
function Exposure:close()
  for name in pairs(ENDPOINTS) do self.client:on(name, nil) end
  self.subscribers:close()
end

Exposure.__close = Exposure.close
check.methods(Exposure, "exposure", "close")

return Exposure
