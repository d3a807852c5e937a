-- The bridge's options of `m2m fleet`.

local arguments = require "m2m.cli.arguments"
local check = require "m2m.base.check"
local terminal = require "m2m.cli.terminal"

local mqtt = {}

local PASSWORD_VARIABLE = "M2M_MQTT_PASSWORD"
local MAX_NAME, MAX_PASSWORD = 200, 65535

local PASSWORD = check.expect(("1 to %d bytes, none of them NUL"):format(MAX_PASSWORD), function(secret)
  return secret ~= "" and #secret <= MAX_PASSWORD and not secret:find "\0"
end)

---@param text string
---@return m2m.Address?
---@return string? problem
local function parse_broker(text)
  -- This one must not be quoted back.
  if text:find "@" then return nil, "a user and password go in --mqtt-user and --mqtt-password" end
  local rules = { schemes = { "mqtt", "mqtts" }, port = text:find "^mqtts:" and 8883 or 1883 }
  local where, problem = require("m2m.net.address").parse(text, rules)
  if where and where.port == 0 then return nil, ("bad address '%s': a broker has no port 0"):format(text) end
  return where, problem
end

---@param test "is_text"|"is_prefix"
---@param rule string
---@return fun(text: string): string?, string?
local function name(test, rule)
  return function(text)
    if #text <= MAX_NAME and require("m2m.fleet.bridge.topics")[test](text) then return text end
    return nil, ("%s: 1 to %d bytes of UTF-8, with no control character"):format(rule, MAX_NAME)
  end
end

---@param command table argparse's
function mqtt.declare(command)
  command:option("--mqtt", "Bridge to this MQTT 5 broker: mqtt://host:port or mqtts://host:port.")
    :argname "<address>":convert(parse_broker)
  command:option("--mqtt-user", "The user name at the broker.")
    :argname "<name>":convert(name("is_text", "--mqtt-user takes a name"))
  arguments.declare_secret(command, "mqtt-password", PASSWORD_VARIABLE, "That user's password.")
  command:option("--mqtt-ca", "Trust the certificates in this PEM file, and not the system's.")
    :argname "<file>"
  command:option("--mqtt-prefix", "What every topic starts with; m2m by default."):argname "<topic>"
    :convert(name("is_prefix", "--mqtt-prefix takes a topic with no +, #, empty level or leading $"))
  command:option("--mqtt-client-id", "Names the session at the broker; m2m-fleet-PREFIX by default.")
    :argname "<id>":convert(name("is_text", "--mqtt-client-id takes an id"))
end

---Ends the program if the options do not go together.
---@param args table
---@return m2m.mqtt.Settings? settings nil if no bridge is wanted
local function read_settings(args)
  if not args.mqtt then
    for _, option in ipairs { "user", "password", "password_file", "ca", "prefix", "client_id" } do
      if args["mqtt_" .. option] then terminal.refuse("--mqtt-%s needs --mqtt", (option:gsub("_", "-"))) end
    end
    return nil
  end
  if args.mqtt_ca and args.mqtt.scheme ~= "mqtts" then terminal.refuse "--mqtt-ca needs mqtts://" end
  local password = arguments.secret(args, "mqtt_password", PASSWORD_VARIABLE, PASSWORD)
  if password and not args.mqtt_user then terminal.refuse "a password for the broker needs --mqtt-user" end
  local prefix = args.mqtt_prefix or "m2m"
  return {
    where = args.mqtt, prefix = prefix, id = args.mqtt_client_id or "m2m-fleet-" .. prefix,
    user = args.mqtt_user, password = password, ca = args.mqtt_ca,
  }
end

---libmosquitto is loaded only if the bridge is wanted.
---@param fleet m2m.Fleet
---@param args table
---@return m2m.mqtt.Bridge|true|nil bridge true if none is wanted
---@return string? message
function mqtt.start(fleet, args)
  local settings = read_settings(args)
  if not settings then return true end
  local native, missing = require("m2m.fleet.binding") "mqtt"
  if not native then return nil, missing end
  return require("m2m.fleet.bridge").open(fleet, settings)
end

return mqtt
