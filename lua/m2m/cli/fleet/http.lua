-- The HTTP options of `m2m fleet`.

local arguments = require "m2m.cli.arguments"
local check = require "m2m.base.check"
local log = require "m2m.base.log"

local http = {}

local VARIABLE = "M2M_FLEET_TOKEN"
local TOKEN = check.expect("1 to 1024 ASCII letters, digits and signs, with no space", function(token)
  return #token <= 1024 and token:find "^[!-~]+$"
end)

---@param command table
function http.declare(command)
  local parse_address = require "m2m.fleet.api.address"
  command:option("--http", "Where to serve the console and the REST API.", "127.0.0.1:8080")
    :argname("<host:port>"):convert(function(text)
      local parsed, problem = parse_address(text)
      return parsed and text, problem
    end)
  command:option("--http-host", "A name that clients reach it by, as through a proxy; may be repeated.")
    :argname("<name[:port]>"):count("*"):convert(function(text)
      if parse_address(text) and not text:find "^:" then return text end
      return nil, ("'%s' is not NAME or NAME:PORT, as in fleet.example.com"):format(text)
    end)
  arguments.declare_secret(command, "token", VARIABLE, "What HTTP clients must give; needed off loopback.")
  command:option("--tls-cert", "Serve HTTPS, with this certificate chain in PEM."):argname "<file>"
  command:option("--tls-key", "The certificate's private key, in PEM."):argname "<file>"
  command:option("--chart-js", "Chart.js 3 or later, for the console's plots. (default: the system's)")
    :argname "<file>"
end

---@param path? string
---@return string? library nil to use the system's
---@return string? message
local function read_chart_library(path)
  local chart = require "m2m.fleet.console.chart"
  if path then
    local library, problem = chart.read(path)
    return library, problem and ("cannot use --chart-js %s: %s"):format(path, problem)
  end
  if not chart.find() then
    log.warn "the console's plots need Chart.js 3 or later: install libjs-chart.js, or give --chart-js FILE"
  end
end

---Ends the program if the token cannot be read or is of no use.
---@param fleet m2m.Fleet
---@param args table
---@return m2m.HttpApi?
---@return string? message
function http.start(fleet, args)
  local token = arguments.secret(args, "token", VARIABLE, TOKEN)
  local library, problem = read_chart_library(args.chart_js)
  if problem then return nil, problem end
  return require("m2m.fleet.api").start(fleet, check.merge(args, { token = token, chart_library = library }))
end

return http
