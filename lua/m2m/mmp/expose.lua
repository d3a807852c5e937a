-- mmp.expose: a tree's endpoints on the bus.

local Client = require "m2m.mmp.client"
local Queue = require "m2m.queue"
local Tree = require "m2m.tree"
local check = require "m2m.check"
local clock = require "m2m.loop.clock"
local log = require "m2m.log"
local packet = require "m2m.mmp.packet"
local paths = require "m2m.tree.path"
local types = require "m2m.tree.types"

---@class m2m.Exposure
---@field private tree m2m.Tree
---@field private client m2m.MmpClient
local Exposure = { __name = "m2m.mmp.exposure" }
Exposure.__index = Exposure

-- How many values of one `get` may be unanswered, so that a large tree cannot swamp its reader.
local WINDOW = 256
local TIME_TO_SEND = 10
-- A reader may answer values only after our outcome, so we wait just for the broker's refusals.
local TIME_TO_FAIL = 0.25
local LOST = { delivery = true, busy = true }

---@alias m2m.Reading {path: string, text: string}

---@param path string
---@param value any a mount may give nested tables
---@param value_type? m2m.Type
---@param readings m2m.Reading[]
local function add_readings(path, value, value_type, readings)
  value_type = value_type or types.of(value)
  if value_type then
    readings[#readings + 1] = { path = path, text = value_type.format(value) }
  elseif type(value) == "table" and #path < paths.MAX_SIZE then
    for key, member in pairs(value) do add_readings(paths.join(path, key), member, nil, readings) end
  end
end

---Reads every leaf that can be read, whatever happens to the others.
---@param node m2m.Node
---@param path string
---@param caller m2m.Caller
---@param readings m2m.Reading[]
---@return string? problem the first
---@return string? code
local function collect(node, path, caller, readings)
  if node.kind ~= "branch" then
    local value, problem, code = node:get(path, caller)
    if value ~= nil then add_readings(path, value, node.type, readings) end
    return problem, code
  end
  local first_problem
  for _, child in ipairs(node) do
    local problem, code = collect(child, child.path, caller, readings)
    if code == "failed" or code == "refused" then first_problem = first_problem or problem end
  end
  return first_problem, first_problem and "failed"
end

---@private
---@param to m2m.MmpIdentity
---@param readings m2m.Reading[]
---@return string? problem the first
function Exposure:send_values(to, readings)
  local deadline, unanswered, first_problem = clock.now() + TIME_TO_SEND, Queue.new(), nil
  for _, reading in ipairs(readings) do
    if unanswered:size() == WINDOW then
      local _, problem, code = unanswered:pop():wait(deadline - clock.now())
      if code == "timeout" then return problem end
      first_problem = first_problem or LOST[code] and problem
    end
    local outcome, problem = self.client:post(deadline, packet.SEND.DIRECT,
      to.priority, to.host, to.name, "value", reading.path, reading.text)
    if outcome then
      unanswered:push(outcome)
    else
      log.limited("mmp: cannot send %s: %s", reading.path, problem)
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
}

function ENDPOINTS.get.run(self, caller, path)
  local node, readings = self.tree:find(path), {}
  if not node then return nil, "no such path", "not_found" end
  local problem, code = collect(node, path, caller, readings)
  local unsent = self:send_values(caller.sender, readings)
  if problem or unsent then return nil, problem or unsent, code end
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
  local self = setmetatable({ tree = tree, client = client }, Exposure)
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
end

Exposure.__close = Exposure.close
check.methods(Exposure, "exposure", "close")

return Exposure
