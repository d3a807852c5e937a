-- Routes for devices and their credentials.

local inputs = require "m2m.fleet.http.inputs"
local paging = require "m2m.fleet.paging"
local schemas = require "m2m.fleet.http.schemas"
local suite = require "m2m.m3da.security.suite"

local optional = inputs.optional

---@type m2m.HttpRoute[]
return {
  {
    name = "listDevices", method = "GET", path = "/api/v1/devices", summary = "List devices, by id.",
    query = inputs.page {
      search = optional(inputs.string, "Only ids that hold this text."),
      status = optional(inputs.one_of(table.unpack(schemas.DEVICE_STATUSES)), "Only those with this status."),
    },
    returns = schemas.page "Device",
    run = function(fleet, call) return paging.page(fleet:devices(call.query)) end,
  },
  {
    name = "getDevice", method = "GET", path = "/api/v1/devices/{id}", summary = "Get a device.",
    returns = schemas.ref "Device",
    run = function(fleet, call) return fleet:device(call.id) end,
  },
  {
    name = "removeDevice", method = "DELETE", path = "/api/v1/devices/{id}",
    summary = "Remove a device, with its history, commands and credentials.",
    run = function(fleet, call) return fleet:remove_device(call.id) end,
  },
  {
    name = "setCredentials", method = "PUT", path = "/api/v1/devices/{id}/credentials",
    summary = "Let a device in, with a password, with a registration password, or unsigned.",
    body = inputs.object {
      password = optional(inputs.text, "The one that the device has."),
      registration_password = optional(inputs.text, "With which the device gets a key of its own."),
      unsigned = optional(inputs.boolean, "If true, anyone may claim its id."),
      auth = optional(inputs.one_of(table.unpack(suite.AUTH.choices)), "As the device has it."),
      cipher = optional(inputs.one_of(table.unpack(suite.CIPHER.choices)), "As the device has it."),
    },
    run = function(fleet, call) return fleet:set_credentials(call.id, call.body) end,
  },
  {
    name = "removeCredentials", method = "DELETE", path = "/api/v1/devices/{id}/credentials",
    summary = "Remove a device's credentials.",
    run = function(fleet, call) return fleet:remove_credentials(call.id) end,
  },
  {
    name = "resetProvisioning", method = "POST", path = "/api/v1/devices/{id}/provisioning/reset",
    summary = "Forget a device's key, so that it can be provisioned again.",
    run = function(fleet, call) return fleet:reset_key(call.id) end,
  },
}
