-- Routes for commands, which wait for a device that is away.

local bysant = require "m2m.bysant"
local inputs = require "m2m.fleet.http.inputs"
local paging = require "m2m.fleet.paging"
local schemas = require "m2m.fleet.http.schemas"

local optional = inputs.optional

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
    body = inputs.object {
      path = inputs.required(inputs.bytes, "A command, or the branch whose values are written."),
      body = optional(inputs.map, "The command's arguments, or the values by key."),
      ttl = optional(inputs.seconds, "Seconds after which it expires."),
      key = optional(inputs.text, "A repeat with the same key gives the first command; any other, 409."),
    },
    status = 201, returns = schemas.ref "Command",
    run = function(fleet, call)
      local given = call.body
      return fleet:send(call.id, given.path, given.body or bysant.map(), { ttl = given.ttl, key = given.key })
    end,
  },
  {
    name = "getCommand", method = "GET", path = "/api/v1/commands/{number}", summary = "Get a command.",
    returns = schemas.ref "Command",
    run = function(fleet, call) return fleet:command(call.number) end,
  },
  {
    name = "cancelCommand", method = "DELETE", path = "/api/v1/commands/{number}",
    summary = "Cancel a command that is still queued.",
    returns = schemas.ref "Command",
    run = function(fleet, call) return fleet:cancel(call.number) end,
  },
}
