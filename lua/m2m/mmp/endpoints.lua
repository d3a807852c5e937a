-- A client's handlers by endpoint, and the APPLICATION outcome that each result stands for.

local packet = require "m2m.mmp.packet"
local task = require "m2m.loop.task"

local APPLICATION = packet.APPLICATION

---@class m2m.MmpCaller: m2m.Caller
---@field sender m2m.MmpIdentity a target for `send`

---@class m2m.Endpoints
---@field handlers table<string, function>
---@field private running integer
local Endpoints = {}
Endpoints.__index = Endpoints

local MAX_RUNNING = 1024

-- A handler may refuse with one of MMP's own codes, or pass on one of the tree's.
local OUTCOMES = {
  not_found = APPLICATION.ENDPOINT, not_a_variable = APPLICATION.ENDPOINT,
  not_a_command = APPLICATION.ENDPOINT, read_only = APPLICATION.AUTH, type = APPLICATION.VALUE,
  range = APPLICATION.VALUE, value = APPLICATION.VALUE, busy = APPLICATION.BUSY,
  endpoint = APPLICATION.ENDPOINT, too_few = APPLICATION.TOO_FEW, too_many = APPLICATION.TOO_MANY,
  auth = APPLICATION.AUTH, byte_range = APPLICATION.RANGE,
}

---@return m2m.Endpoints
function Endpoints.new()
  return setmetatable({ handlers = {}, running = 0 }, Endpoints)
end

---May wait.
---@param sender m2m.MmpIdentity
---@param endpoint string
---@param ... string
---@return integer outcome
function Endpoints:call(sender, endpoint, ...)
  local handler = self.handlers[endpoint]
  if not handler then return APPLICATION.ENDPOINT end
  if self.running >= MAX_RUNNING then return APPLICATION.BUSY end
  local arguments = { ... }
  arguments[#arguments + 1] = {
    protocol = "mmp", peer = sender.name .. "@" .. sender.host, authenticated = false, sender = sender,
  }
  self.running = self.running + 1
  local result, _, code = task.ask("the handler of " .. endpoint, handler, table.unpack(arguments))
  self.running = self.running - 1
  return result ~= nil and APPLICATION.SUCCESS or OUTCOMES[code] or APPLICATION.EXECUTE
end

return Endpoints
