-- Routes for shortcut maps.

local inputs = require "m2m.fleet.http.inputs"
local paging = require "m2m.fleet.paging"
local schemas = require "m2m.fleet.http.schemas"

---@type m2m.HttpRoute[]
return {
  {
    name = "listShortcutMaps", method = "GET", path = "/api/v1/shortcuts", summary = "List shortcut maps.",
    returns = schemas.page "ShortcutMap",
    run = function(fleet) return paging.page(fleet:shortcut_maps()) end,
  },
  {
    name = "addShortcutMap", method = "POST", path = "/api/v1/shortcuts", summary = "Add a shortcut map.",
    body = inputs.object { text = inputs.required(inputs.text, "What `m2m m3da shortcuts` printed.") },
    status = 201, returns = schemas.object { version = { type = "integer" } },
    run = function(fleet, call)
      local version, message, code = fleet:add_shortcut_map(call.body.text)
      return version and { version = version }, message, code
    end,
  },
  {
    name = "removeShortcutMap", method = "DELETE", path = "/api/v1/shortcuts/{number}",
    summary = "Remove a shortcut map.",
    run = function(fleet, call) return fleet:remove_shortcut_map(call.number) end,
  },
}
