-- The OpenAPI description, made from the table of routes so that the two cannot drift apart.

local bysant = require "m2m.bysant"
local check = require "m2m.base.check"
local m2m = require "m2m"
local reply = require "m2m.fleet.http.reply"
local router = require "m2m.fleet.api.router"
local schemas = require "m2m.fleet.http.schemas"

local FAILURE = {
  description = "400 invalid, 401 unauthorized, 403 forbidden, 404 not_found, 405 method, 409 conflict, "
    .. "413 too_large, 429 limit, 500 failed, or 503 with the code of what failed in storage.",
  content = { [reply.JSON] = { schema = schemas.ref "Error" } },
}

---@param route m2m.HttpRoute
---@return table[]
local function parameters_of(route)
  local parameters = bysant.list()
  local function add(place, name, input)
    parameters[#parameters + 1] = {
      name = name, ["in"] = place, description = input.description, required = input.required,
      schema = input.schema,
    }
  end
  for name in route.path:gmatch "{(%a+)}" do add("path", name, router.PLACEHOLDERS[name]) end
  for _, name in ipairs(check.sorted_keys(route.query or {})) do add("query", name, route.query[name]) end
  return parameters
end

---@param route m2m.HttpRoute
---@return table
local function operation_of(route)
  local media = route.media and route.media:match "^[^;]*" or route.returns and reply.JSON
  local content = media and { [media] = { schema = route.returns or { type = "string" } } }
  return {
    operationId = route.name, summary = route.summary, parameters = parameters_of(route),
    requestBody = route.body
      and { required = true, content = { [reply.JSON] = { schema = route.body.schema } } },
    security = route.open and bysant.list(),
    responses = {
      [tostring(router.status(route))] = { description = "Success.", content = content },
      default = { ["$ref"] = "#/components/responses/Failure" },
    },
  }
end

local paths = {}
for _, route in ipairs(router.routes) do
  paths[route.path] = paths[route.path] or {}
  paths[route.path][route.method:lower()] = operation_of(route)
end

return {
  openapi = "3.1.0",
  info = { title = "m2m fleet", version = m2m.version },
  paths = paths,
  security = { { token = bysant.list() } },
  components = {
    schemas = schemas.components,
    responses = { Failure = FAILURE },
    securitySchemes = { token = { type = "http", scheme = "bearer", description = "If it has one." } },
  },
}
