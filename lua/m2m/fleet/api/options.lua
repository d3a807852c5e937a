-- The HTTP options of `m2m fleet`.

local arguments = require "m2m.cli.arguments"
local check = require "m2m.check"

local options = { VARIABLE = "M2M_FLEET_TOKEN" }

local ADDRESSES = { schemes = { "tcp" }, port = 8080 }

local TOKEN = check.expect("1 to 1024 ASCII letters, digits and signs, with no space", function(token)
  return #token <= 1024 and token:find "^[!-~]+$"
end)

---@param text string
---@return m2m.Address?
---@return string? problem
function options.address(text)
  local parsed = not text:find "/" and not text:find "^%d*$"
    and require("m2m.net.address").parse(text, ADDRESSES)
  if parsed then return parsed end
  return nil, ("'%s' is not HOST:PORT, as in 127.0.0.1:8080"):format(text)
end

---@param command table
function options.declare(command)
  command:option("--http", "Where to serve the console and the REST API.", "127.0.0.1:8080")
    :argname("<host:port>"):convert(function(text)
      local parsed, problem = options.address(text)
      return parsed and text, problem
    end)
  command:option("--http-host", "A name that clients reach it by, as through a proxy; may be repeated.")
    :argname("<name[:port]>"):count("*"):convert(function(text)
      if options.address(text) and not text:find "^:" then return text end
      return nil, ("'%s' is not NAME or NAME:PORT, as in fleet.example.com"):format(text)
    end)
  arguments.declare_secret(command, "token", options.VARIABLE,
    "What HTTP clients must give; needed off loopback.")
  command:option("--tls-cert", "Serve HTTPS, with this certificate chain in PEM."):argname "<file>"
  command:option("--tls-key", "The certificate's private key, in PEM."):argname "<file>"
end

---Ends the program if it cannot be read or is of no use.
---@param args table
---@return string? token
function options.token(args)
  return arguments.secret(args, "token", options.VARIABLE, TOKEN)
end

return options
