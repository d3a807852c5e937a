-- Routes about the server itself: what it is, its metrics and its health.

local literal = require("m2m.core").number.literal
local log = require "m2m.base.log"
local m2m = require "m2m"
local reply = require "m2m.fleet.http.reply"
local schemas = require "m2m.fleet.http.schemas"

local PROMETHEUS = "text/plain; version=0.0.4; charset=utf-8"
local STRING = { type = "string" }

---@param api m2m.HttpApi
---@return {name: string, kind: string, help: string, value: number}[]
local function own_metrics(api)
  local function metric(name, kind, value, help)
    return { name = "m2m_fleet_http_" .. name, kind = kind, value = value, help = help }
  end
  return {
    metric("requests_total", "counter", api.counts.requests, "HTTP requests."),
    metric("refusals_total", "counter", api.counts.refusals, "Requests refused for their token or site."),
    metric("connections", "gauge", api.server.count, "Open HTTP connections."),
    metric("event_streams", "gauge", api.counts.streams, "Open event streams."),
  }
end

---There are no labels, so nothing that a device sends is among them.
---@param fleet m2m.Fleet
---@param call m2m.HttpCall
local function metrics(fleet, call)
  local of_fleet, message, code = fleet:metrics()
  if not of_fleet then return nil, message, code end
  local lines = {}
  for _, group in ipairs { of_fleet, own_metrics(call.api) } do
    for _, metric in ipairs(group) do
      local name = metric.name
      lines[#lines + 1] = ("# HELP %s %s\n# TYPE %s %s\n%s %s\n")
        :format(name, metric.help, name, metric.kind, name, literal(metric.value) or "NaN")
    end
  end
  reply.send(call.exchange, 200, PROMETHEUS, table.concat(lines))
  return true
end

---Anyone may ask, so the cause goes only to the log.
---@param fleet m2m.Fleet
local function health(fleet)
  local healthy, message = fleet:health()
  if healthy then return { status = "ok" } end
  log.limited("the health check failed: %s", message)
  return nil, "the server is not healthy: its log has the cause", "unhealthy"
end

---@type m2m.HttpRoute[]
return {
  {
    name = "getInfo", method = "GET", path = "/api/v1/info",
    summary = "Get the server's version, and the addresses on which it takes M3DA.",
    returns = schemas.object { version = STRING, addresses = schemas.list(STRING) },
    run = function(fleet) return { version = m2m.version, addresses = fleet.addresses } end,
  },
  {
    name = "getDescription", method = "GET", path = "/api/v1/openapi.json", summary = "Get this document.",
    returns = { type = "object" },
    run = function(_, call) return call.api.description end,
  },
  {
    name = "getMetrics", method = "GET", path = "/metrics", summary = "Get metrics, for Prometheus.",
    media = PROMETHEUS, run = metrics,
  },
  {
    name = "getHealth", method = "GET", path = "/healthz", summary = "Tell whether data can be stored.",
    open = true, returns = schemas.object { status = STRING }, run = health,
  },
}
