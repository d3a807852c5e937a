-- The fleet server's HTTP side: starts it, and takes each request to a route or to the console.

local Access = require "m2m.fleet.api.access"
local Server = require "m2m.fleet.http"
local check = require "m2m.base.check"
local failure = require "m2m.net.failure"
local log = require "m2m.base.log"
local openapi = require "m2m.fleet.api.openapi"
local parse_address = require "m2m.fleet.api.address"
local pem = require "m2m.base.pem"
local reply = require "m2m.fleet.http.reply"
local resolve = require "m2m.net.resolve"
local router = require "m2m.fleet.api.router"
local spawn = require "m2m.loop.spawn"
local target = require "m2m.fleet.http.target"
local task = require "m2m.loop.task"
local timers = require "m2m.loop.timers"

---@class m2m.HttpApi
---@field address string
---@field fleet m2m.Fleet
---@field description table in OpenAPI
---@field server m2m.HttpServer
---@field counts {requests: integer, refusals: integer, streams: integer}
---@field private chart_library? string
---@field private access m2m.HttpAccess
local Api = {}
Api.__index = Api

local STRONG_TOKEN = 16
-- A client that has only closed its sending half looks as if it had gone, so a quick answer is not watched.
local WATCH_AFTER = 0.25
local CHALLENGE = { ["WWW-Authenticate"] = "Bearer" }

---@private
---@param exchange m2m.HttpExchange
---@param message string
---@param code string
---@param headers? table<string, string>
function Api:refuse(exchange, message, code, headers)
  self.counts.refusals = self.counts.refusals + 1
  log.limited("%s: refused a request: %s", self.address, message:sub(1, 200))
  reply.fail(exchange, message, code, headers)
end

---@param exchange m2m.HttpExchange
---@param methods string[]
local function refuse_method(exchange, methods)
  local allowed = table.concat(methods, ", ")
  reply.fail(exchange, "this route takes only " .. allowed, "method", { Allow = allowed })
end

---The console's files hold no data, so they need no token.
---@param exchange m2m.HttpExchange
---@param path string
---@param chart_library? string
local function serve_console(exchange, path, chart_library)
  local bytes, media = require("m2m.fleet.console").asset(path, chart_library)
  if not bytes then return reply.fail(exchange, "no such route: see /api/v1/openapi.json", "not_found") end
  if exchange:only_reads() then return reply.send(exchange, 200, media, bytes) end
  refuse_method(exchange, { "GET", "HEAD" })
end

---@private
---@param exchange m2m.HttpExchange
function Api:serve(exchange)
  local path = target.split(exchange.target)
  local routes = router.find(path)
  local route, is_page = routes[exchange.method], next(routes) == nil
  exchange.expendable = true -- until it has shown the token
  local refusal = self.access:check_site(exchange, is_page)
  if refusal then return self:refuse(exchange, refusal, "forbidden") end
  if is_page then return serve_console(exchange, path, self.chart_library) end
  refusal = not (route and route.open) and self.access:check_token(exchange)
  if refusal then return self:refuse(exchange, refusal, "unauthorized", CHALLENGE) end
  if not route then return refuse_method(exchange, check.sorted_keys(routes)) end
  exchange.expendable = route.open
  local done, message, code = router.run(self, route, exchange)
  if not done and not exchange.ended then reply.fail(exchange, message, code) end
end

---A request that only reads is cancelled when its client leaves. A change always runs to its end.
---@private
---@param exchange m2m.HttpExchange
function Api:serve_while_wanted(exchange)
  local work = spawn(task.try, "an HTTP request", self.serve, self, exchange)
  local _ <close> = timers.after(WATCH_AFTER, function()
    -- Once the response has begun, a write finds that the client has gone.
    if not exchange.started then exchange:watch() end
  end)
  function exchange.on_close() work:cancel() end
  work:join()
end

---@private
---@param exchange m2m.HttpExchange
function Api:handle(exchange)
  self.counts.requests = self.counts.requests + 1
  task.try("an HTTP request", exchange:only_reads() and self.serve_while_wanted or self.serve, self, exchange)
  if not exchange.answered then reply.fail(exchange, "the server failed: its log has the cause", "failed") end
end

function Api:close()
  self.server:close()
end

Api.__close = Api.close

---@param args table
---@return {certificate: string, key: string}? tls nil for plain HTTP
---@return string? message
local function read_tls(args)
  if not (args.tls_cert or args.tls_key) then return nil end
  if not (args.tls_cert and args.tls_key) then return nil, "HTTPS needs both --tls-cert and --tls-key" end
  local certificate, message = pem.read(args.tls_cert, "CERTIFICATE")
  local key
  if certificate then key, message = pem.read(args.tls_key, "PRIVATE KEY") end
  return key and { certificate = certificate, key = key }, message
end

---@param settings table as for `Access.new`
local function warn_of_risks(settings)
  if settings.sites[1] and not settings.token then
    log.warn "--http-host with no token: whoever reaches the proxy controls every device"
  end
  if settings.on_loopback then return end
  if not settings.secure then log.warn "the token crosses the network as plain text: see --tls-cert" end
  if #settings.token < STRONG_TOKEN then log.warn "the token is short enough to guess" end
end

---@param fleet m2m.Fleet
---@param args {http: string, http_host?: string[], token?: string, tls_cert?: string, tls_key?: string,
---chart_library?: string}
---@return m2m.HttpApi?
---@return string? message
function Api.start(fleet, args)
  local where = assert(parse_address(args.http))
  local tls, message = read_tls(args)
  if message then return nil, message end
  -- What counts is the address that is bound, whatever the name looks like.
  local addresses, cause = resolve.addresses(where.host)
  if not addresses then return nil, ("cannot listen on %s: %s"):format(args.http, failure.explain(cause)) end
  local settings = {
    token = args.token, on_loopback = Access.is_loopback(addresses[1]), secure = tls ~= nil,
    host = where.host, sites = args.http_host or {},
  }
  if not (settings.token or settings.on_loopback) then
    return nil, ("%s is not loopback, so HTTP needs a token: give --token-file, --token or $M2M_FLEET_TOKEN")
      :format(args.http)
  end
  local self = setmetatable({
    fleet = fleet, description = openapi, access = Access.new(settings), chart_library = args.chart_library,
    counts = { requests = 0, refusals = 0, streams = 0 },
  }, Api)
  where.host = addresses[1]
  self.server, message = Server.open(where, tls, function(exchange) self:handle(exchange) end)
  if not self.server then return nil, message end
  self.address = self.server.address
  warn_of_risks(settings)
  return self
end

return Api
