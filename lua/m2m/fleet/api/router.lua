-- The table of routes: finds a request's, reads what it takes, and runs it.

local breather = require("m2m.fleet.paging").breather
local inputs = require "m2m.fleet.http.inputs"
local json = require "m2m.base.json"
local log = require "m2m.base.log"
local reply = require "m2m.fleet.http.reply"
local target = require "m2m.fleet.http.target"

---A route is also its own description, from which the OpenAPI document is made.
---@class m2m.HttpRoute
---@field name string
---@field method string
---@field path string
---@field summary string
---@field query? m2m.HttpInputs
---@field body? m2m.HttpInput
---@field max_body? integer
---@field upload? fun(fleet: m2m.Fleet): m2m.Upload that reads its body
---@field open? boolean needs no token
---@field status? integer 200, or 204 if it returns nothing
---@field returns? table the schema of its JSON
---@field media? string where it responds by itself
---@field run fun(fleet: m2m.Fleet, call: m2m.HttpCall): any, string?, string?

---@class m2m.HttpCall
---@field id? string the device's
---@field number? integer
---@field query table<string, any>
---@field body? table<string, any>
---@field upload? m2m.Upload
---@field exchange m2m.HttpExchange
---@field api m2m.HttpApi

local router = {
  ---@type m2m.HttpRoute[]
  routes = {},
  ---@type m2m.HttpInputs
  PLACEHOLDERS = {
    id = inputs.required(inputs.segment, "A device's id: percent-encoded, or `hex:` and its bytes."),
    number = inputs.required(inputs.integer(0, math.maxinteger), "Its `id`, or a shortcut map's `version`."),
  },
}

local MAX_BODY = 256 << 10
local FEATURES = { "devices", "history", "commands", "updates", "shortcuts", "events", "status", "java" }

for _, subject in ipairs(FEATURES) do
  local routes = require("m2m.fleet." .. subject .. ".routes")
  table.move(routes, 1, #routes, #router.routes + 1, router.routes)
end

---@type table<m2m.HttpRoute, string>
local patterns = {}
for _, route in ipairs(router.routes) do
  patterns[route] = "^" .. route.path:gsub("%.", "%%."):gsub("{%a+}", "([^/]+)") .. "/?$"
end

---@param route m2m.HttpRoute
---@return integer status of its success
function router.status(route)
  return route.status or (route.returns or route.media) and 200 or 204
end

---@param path string
---@return table<string, m2m.HttpRoute> routes by method
function router.find(path)
  local found = {}
  for route, pattern in pairs(patterns) do
    if path:find(pattern) then found[route.method] = route end
  end
  found.HEAD = found.GET
  return found
end

---@param route m2m.HttpRoute
---@param path string
---@param query string
---@return m2m.HttpCall?
---@return string? message
local function read_target(route, path, query)
  local name, call = route.path:match "{(%a+)}", {}
  local message
  if name then
    local given = { [name] = path:match(patterns[route]) }
    call, message = inputs.read_parameters(given, { [name] = router.PLACEHOLDERS[name] })
    if not call then return nil, message end
  end
  call.query, message = target.parameters(query)
  if call.query then call.query, message = inputs.read_parameters(call.query, route.query or {}) end
  return call.query and call, message
end

---Any Content-Type will do: the Java server's programs, and `curl -d`, give none that is true.
---@param route m2m.HttpRoute
---@param exchange m2m.HttpExchange
---@param upload? m2m.Upload
---@return table? body
---@return string? message
---@return string? code
local function read_body(route, exchange, upload)
  local limit = route.max_body or MAX_BODY
  local source, problem, code
  if upload then source, problem, code = upload:read(exchange, limit) else source = exchange:read(limit) end
  if problem then return nil, problem, code end
  if not source then return nil, ("the body is larger than %d bytes"):format(limit), "too_large" end
  local body, message = json.decode(source, breather())
  if body ~= nil then body, message = inputs.read_body(body, route.body) end
  return body, message or "the body must be a JSON object", "invalid"
end

---@param api m2m.HttpApi
---@param route m2m.HttpRoute
---@param exchange m2m.HttpExchange
---@return any done nil if a failure is yet to be sent
---@return string? message
---@return string? code
function router.run(api, route, exchange)
  local call, message = read_target(route, target.split(exchange.target))
  if not call then return nil, message, "invalid" end
  local result, code
  local upload <close> = route.upload and route.upload(api.fleet)
  if route.body then
    call.body, message, code = read_body(route, exchange, upload)
    if not call.body then return nil, message, code end
  end
  call.exchange, call.api, call.upload = exchange, api, upload
  result, message, code = route.run(api.fleet, call)
  if result and not route.media then
    local body = route.returns and json.text(result, breather()) .. "\n"
    reply.send(exchange, router.status(route), body and reply.JSON, body or "")
  end
  if not result and message and exchange.started then log.limited("a response was cut short: %s", message) end
  return result, message, code
end

return router
