-- Responses: their headers, and failures as JSON.

local check = require "m2m.base.check"
local json = require "m2m.base.json"
local text = require "m2m.base.text"

local reply = { JSON = "application/json" }

local MAX_MESSAGE = 1000

local STATUSES = {
  invalid = 400, unauthorized = 401, forbidden = 403, not_found = 404, method = 405, conflict = 409,
  too_large = 413, limit = 429, failed = 500,
}
local UNAVAILABLE = 503

local HEADERS = {
  ["Cache-Control"] = "no-store",
  ["Content-Security-Policy"] =
    "default-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'",
  ["Cross-Origin-Resource-Policy"] = "same-origin",
  -- With no-referrer, browsers would send our own pages' posts with `Origin: null`.
  ["Referrer-Policy"] = "same-origin",
  ["X-Content-Type-Options"] = "nosniff",
}

---@param exchange m2m.HttpExchange
---@param status integer
---@param media? string
---@param body? string nil to stream it
---@param headers? table<string, string>
function reply.send(exchange, status, media, body, headers)
  exchange:respond(status, check.merge(HEADERS, { ["Content-Type"] = media }, headers or {}), body)
end

---@param exchange m2m.HttpExchange
---@param message string
---@param code string
---@param headers? table<string, string>
function reply.fail(exchange, message, code, headers)
  if exchange.started then return exchange:abort() end
  local failure = { error = text.printable(text.shorten(message, MAX_MESSAGE)), code = code }
  local body = json.encode(failure, { "error", "code" }) .. "\n"
  reply.send(exchange, STATUSES[code] or UNAVAILABLE, reply.JSON, body, headers)
end

return reply
