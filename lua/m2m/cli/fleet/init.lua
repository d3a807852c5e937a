-- m2m fleet: the durable M3DA server. All but this folder is in a rock of its own.

local arguments = require "m2m.cli.arguments"
local check = require "m2m.base.check"
local http = require "m2m.cli.fleet.http"
local mqtt = require "m2m.cli.fleet.mqtt"
local terminal = require "m2m.cli.terminal"

local fleet = { summary = "Run a server that keeps what devices send, with a REST API and a console." }

local PASSWORD, REGISTRATION = "M2M_FLEET_PASSWORD", "M2M_FLEET_REGISTRATION_PASSWORD"
local DEFAULT_LISTEN = { "tcp://127.0.0.1", "udp://127.0.0.1" }
-- Retention deletes, so there is no bare number and no "m", which could be meant as days or months.
local UNITS = { s = 1, h = 3600, d = 86400, w = 7 * 86400, y = 365 * 86400 }
local SIZE_SHIFTS = { [""] = 0, K = 10, M = 20, G = 30, T = 40 }
local MISSING = "the fleet server is not installed: install the package or the rock m2m-fleet, "
  .. "or run `make fleet` in a checkout"

---@return boolean
local function is_installed()
  return package.searchpath("m2m.fleet", package.path) ~= nil
    and package.searchpath("m2m.fleet.sys.http", package.cpath) ~= nil
end

---@param text string
---@return number? seconds
---@return string? problem
local function to_duration(text)
  local number, unit = text:match "^([%d.]+)(%a)$"
  local count = UNITS[unit] and arguments.seconds(number)
  return count and count * UNITS[unit], ("'%s' is not a number with s, h, d, w or y, as in 90d"):format(text)
end

---@param text string
---@return integer? bytes
---@return string? problem
local function to_size(text)
  local number, unit = text:upper():gsub("([KMGT])IB$", "%1"):match "^([%d.]+)([KMGT]?)B?$"
  local bytes = number and (arguments.seconds(number) or 0) * (1 << SIZE_SHIFTS[unit])
  if bytes and bytes >= 1 << 10 and bytes <= 1 << 50 then return math.floor(bytes) end
  return nil, ("'%s' is not a size from 1K to 1024T, as in 500M or 4G"):format(text)
end

---@param command table
function fleet.declare(command)
  if not is_installed() then
    -- Whatever options are given, the answer is what to install.
    return command:handle_options(false):argument("options", MISSING):args "*"
  end
  local count = arguments.integer("a number", 1, 10000000)
  command:option("--listen", "Where devices connect; may be repeated. (default: TCP and UDP on loopback)")
    :argname "<address>":count "*":convert(arguments.address "m2m.m3da.wire.envelope")
  command:option("--db", "The SQLite file. (default: fleet.db in the state directory)"):argname "<file>"
  command:option("--retention", "Remove history that is older, as in 90d. (default: keep it all)")
    :argname "<duration>":convert(to_duration)
  command:option("--silent-after", "How long a device with no keep-alive may stay quiet. (default: for ever)")
    :argname "<duration>":convert(to_duration)
  command:flag("--allow-unknown", "Off loopback too, let in any device that has no credentials, unsigned.")
  command:flag("--allow-unsigned", "Narrower than --allow-unknown: only devices that the server knows.")
  arguments.declare_secret(command, "password", PASSWORD, "For each device with no credentials of its own.")
  arguments.declare_secret(command, "registration-password", REGISTRATION, "Provision such devices.")
  command:option("--server-id", "The server's id, which its key is made from.", "AIRVANTAGE"):argname "<id>"
  command:option("--sender", "Take unsigned SMS from this number; may be repeated.")
    :argname "<number>":count "*"
  command:option("--max-devices", "(default: 100000)"):argname "<n>":convert(count)
  command:option("--max-paths", "For each device. (default: 10000)"):argname "<n>":convert(count)
  command:option("--max-device-rate", "Values a second from each device. (default: 20000)"):argname "<n>"
    :convert(arguments.integer("a number", 1, 1000000000))
  command:option("--max-device-size", "Of each device's history, as in 500M. (default: 4G)")
    :argname "<size>":convert(to_size)
  command:option("--max-values", "In one envelope. (default: 100000)"):argname "<n>"
    :convert(arguments.integer("a number", 1000, 10000000))
  command:option("--max-connections", "For each address. (default: 20000)"):argname "<n>":convert(count)
  http.declare(command)
  mqtt.declare(command)
end

---@param args table
---@return m2m.Credentials?
local function common_credentials(args)
  local password = arguments.secret(args, "password", PASSWORD, check.text)
  local registration = arguments.secret(args, "registration_password", REGISTRATION, check.text)
  if password and registration then terminal.refuse "give a password or a registration password, not both" end
  return (password or registration) and { password = password, registration_password = registration }
end

---@return string? path
---@return string? problem
local function default_database()
  local directory = require "m2m.state.directory"
  local parent = directory.default_parent()
  directory.chosen = directory.named() or parent and parent .. "/fleet"
  local folder, problem = directory.acquire()
  if not folder then return nil, problem end
  directory.release()
  return folder .. "/fleet.db"
end

---@param args table
---@return integer status
function fleet.run(args)
  if not is_installed() then return terminal.fail(MISSING) end
  local log, service = require "m2m.base.log", require "m2m.cli.service"
  local credentials, path, problem = common_credentials(args), args.db, nil
  if not path then path, problem = default_database() end
  if not path then return terminal.fail(problem) end
  service.prepare()
  require("m2m.sys.posix").raise_file_limit() -- the usual 1,024 would turn devices away without a word
  local server, refusal = terminal.with_usage(require("m2m.fleet").open, {
    db = path, listen = args.listen[1] and args.listen or DEFAULT_LISTEN, retention = args.retention,
    allow_unknown = args.allow_unknown, allow_unsigned = args.allow_unsigned, credentials = credentials,
    server_id = args.server_id, senders = args.sender[1] and args.sender, max_devices = args.max_devices,
    max_paths = args.max_paths, max_values = args.max_values, max_connections = args.max_connections,
    silent_after = args.silent_after, max_device_rate = args.max_device_rate,
    max_device_size = args.max_device_size,
  })
  if not server then return terminal.fail(refusal) end
  local api, api_problem = http.start(server, args)
  if not api then return terminal.fail(api_problem) end
  local bridge, bridge_problem = mqtt.start(server, args)
  if not bridge then return terminal.fail(bridge_problem) end
  log.info("keeping data in %s", path)
  local addresses = { table.unpack(server.addresses) }
  addresses[#addresses + 1] = api.address
  return service.serve { addresses = addresses }
end

return fleet
