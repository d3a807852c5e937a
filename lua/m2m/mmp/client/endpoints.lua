-- A client's handlers by endpoint, and the APPLICATION outcome that each result stands for.

local packet = require "m2m.mmp.wire.packet"
local task = require "m2m.loop.task"

local APPLICATION = packet.APPLICATION

---@class m2m.MmpCaller: m2m.Caller
---@field sender m2m.MmpIdentity a target for `send`

---@class m2m.Endpoints
---@field handlers table<string, function>
---@field taps (fun(sender: m2m.MmpIdentity, ...: string): boolean?)[] each sees every
---message, must not wait, and tells whether it was for it
---@field earlier? m2m.Endpoints those of the script before a reload, until it is closed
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
  return setmetatable({ handlers = {}, taps = {}, running = 0 }, Endpoints)
end

---@param tap function
---@param is_wanted boolean
function Endpoints:set_tap(tap, is_wanted)
  -- A new list, since a message may be going through the old one.
  local taps = { is_wanted and tap or nil }
  for _, other in ipairs(self.taps) do taps[#taps + 1] = other ~= tap and other or nil end
  self.taps = taps
end

function Endpoints:clear()
  self.handlers, self.taps, self.earlier = {}, {}, nil
end

---May wait.
---@param sender m2m.MmpIdentity
---@param endpoint string
---@param ... string
---@return integer outcome
function Endpoints:call(sender, endpoint, ...)
  local endpoints, handler, is_taken = self, nil, false
  repeat
    handler = handler or endpoints.handlers[endpoint]
    for _, tap in ipairs(endpoints.taps) do is_taken = tap(sender, endpoint, ...) or is_taken end
    endpoints = endpoints.earlier
  until not endpoints
  if not handler then return is_taken and APPLICATION.SUCCESS or APPLICATION.ENDPOINT end
  if self.running >= MAX_RUNNING then return APPLICATION.BUSY end
  local arguments = { ... }
  arguments[#arguments + 1] = {
    protocol = "mmp", peer = sender.name .. "@" .. sender.host, authenticated = false, sender = sender,
  }
  self.running = self.running + 1
  local result, _, code =
    task.ask_for(arguments[#arguments], "the handler of " .. endpoint, handler, table.unpack(arguments))
  self.running = self.running - 1
  return result ~= nil and APPLICATION.SUCCESS or OUTCOMES[code] or APPLICATION.EXECUTE
end

return Endpoints
