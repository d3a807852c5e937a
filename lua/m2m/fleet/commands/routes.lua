-- Routes for commands, which wait for a device that is away.

local bysant = require "m2m.bysant"
local check = require "m2m.base.check"
local forms = require "m2m.fleet.commands.forms"
local inputs = require "m2m.fleet.http.inputs"
local paging = require "m2m.fleet.paging"
local schemas = require "m2m.fleet.http.schemas"

local optional = inputs.optional

local FIELDS = inputs.object {
  path = inputs.required(inputs.bytes, "A leaf or a command; with `body`, also a branch."),
  value = optional(inputs.any, "What to write to the leaf."),
  args = optional(inputs.map, "The arguments with which to run the command."),
  body = optional(check.merge(inputs.map, { wanted = forms.BODY_WANTED }),
    "The command's arguments, or the values to write by key, as the device finds."),
  ttl = optional(inputs.seconds, "Seconds after which it expires."),
  key = optional(inputs.text, "A repeat with the same key gives the first command; any other, 409."),
}

-- Any other field that is null is left out. Without its `value`, a write would be a run.
local NEW_COMMAND = check.merge(FIELDS, {
  from_json = function(given)
    if bysant.type(given) ~= "map" then return nil end
    local value, fields = given.value, FIELDS.from_json(given)
    fields.value = value
    return fields
  end,
})

---@param fleet m2m.Fleet
---@param call m2m.HttpCall
local function send(fleet, call)
  local wanted, problem = forms.read(call.body)
  if not wanted then return nil, problem, "invalid" end
  local options = { ttl = call.body.ttl, key = call.body.key, kind = wanted.kind }
  return fleet:send(call.id, wanted.path, wanted.body or bysant.map(), options)
end

---@type m2m.HttpRoute[]
return {
  {
    name = "listCommands", method = "GET", path = "/api/v1/devices/{id}/commands",
    summary = "List a device's commands, newest first.",
    query = inputs.page {
      state = optional(inputs.one_of(table.unpack(schemas.COMMAND_STATES)), "Only those in this state."),
    },
    returns = schemas.page "Command",
    run = function(fleet, call) return paging.page(fleet:commands(call.id, call.query)) end,
  },
  {
    name = "sendCommand", method = "POST", path = "/api/v1/devices/{id}/commands",
    summary = "Queue a write or a command for a device.",
    body = NEW_COMMAND, status = 201, returns = schemas.ref "Command", run = send,
  },
  {
    name = "getCommand", method = "GET", path = "/api/v1/commands/{number}", summary = "Get a command.",
    returns = schemas.ref "Command",
    run = function(fleet, call) return fleet:command(call.number) end,
  },
  {
    name = "cancelCommand", method = "DELETE", path = "/api/v1/commands/{number}",
    summary = "Cancel a command that has not ended. One that has left may have run.",
    returns = schemas.ref "Command",
    run = function(fleet, call) return fleet:cancel(call.number) end,
  },
}
