-- Routes for script updates.

local inputs = require "m2m.fleet.http.inputs"
local limits = require "m2m.fleet.limits"
local paging = require "m2m.fleet.paging"
local schemas = require "m2m.fleet.http.schemas"

-- Room for the largest package in base64, and the ids.
local MAX_UPDATE_BODY = 100 << 20

---@type m2m.HttpRoute[]
return {
  {
    name = "listUpdates", method = "GET", path = "/api/v1/updates", summary = "List updates, newest first.",
    query = inputs.page(), returns = schemas.page "Update",
    run = function(fleet, call) return paging.page(fleet:updates(call.query)) end,
  },
  {
    name = "startUpdate", method = "POST", path = "/api/v1/updates",
    summary = "Send a signed script or application to some devices.",
    body = inputs.object {
      package = inputs.required(inputs.base64, "What `m2m sign` wrote."),
      devices = inputs.required(inputs.list(inputs.bytes, limits.UPDATE_TARGETS), "Their ids."),
    },
    max_body = MAX_UPDATE_BODY, status = 201, returns = schemas.ref "Update",
    upload = function(fleet) return require("m2m.fleet.updates.upload").new(fleet.store.updates:path()) end,
    run = function(fleet, call)
      local package = call.body.package == "" and call.upload:package() or call.body.package
      return fleet:start_update(package, call.body.devices)
    end,
  },
  {
    name = "getUpdate", method = "GET", path = "/api/v1/updates/{number}",
    summary = "Get an update, with its outcome on each device.",
    returns = schemas.ref "Update",
    run = function(fleet, call) return fleet:update(call.number) end,
  },
}
