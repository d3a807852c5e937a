-- m2m m3da: a server, a device, and shortcut maps. This file has their arguments.

local arguments = require "m2m.cli.arguments"
local check = require "m2m.base.check"
local script = require "m2m.cli.script"
local terminal = require "m2m.cli.terminal"

local m3da = { summary = "Take devices' data over M3DA, or send some." }

local PASSWORD, REGISTRATION = "M2M_M3DA_PASSWORD", "M2M_M3DA_REGISTRATION_PASSWORD"

local to_address = arguments.address "m2m.m3da.wire.envelope"

---@param pair string
---@return {device: string, file: string}?
---@return string? problem
local function to_update(pair)
  local device, file = pair:match "^([^=]+)=(.+)$"
  return device and { device = device, file = file }, ("'%s' is not DEVICE=FILE"):format(pair)
end

---@param command table
function m3da.declare_security(command)
  arguments.declare_secret(command, "password", PASSWORD, "The password that signs and encrypts.")
  command:option("--auth", "Alone, this signs without encrypting. (default: hmac-sha1)")
    :choices { "hmac-md5", "hmac-sha1" }
  command:option("--cipher", "(default: aes-cbc-128)")
    :choices { "aes-cbc-128", "aes-cbc-256", "aes-ctr-128", "aes-ctr-256", "none" }
  command:option("--server-id", "The server's id, which its key is made from.", "AIRVANTAGE"):argname "<id>"
end

---Ends the program if the options contradict each other.
---@param args table
---@return m2m.Credentials? credentials nil in the clear
function m3da.credentials(args)
  local password = arguments.secret(args, "password", PASSWORD, check.text)
  local registration = args.action == "serve"
    and arguments.secret(args, "registration_password", REGISTRATION, check.text) or nil
  if password and registration then terminal.refuse "give a password or a registration password, not both" end
  if password or registration then
    return {
      password = password, registration_password = registration, auth = args.auth, cipher = args.cipher,
    }
  end
  if args.auth or args.cipher then terminal.refuse "--auth and --cipher need a password" end
end

---@param parent table
local function declare_serve(parent)
  local serve = parent:command("serve", "Print each message as a line of JSON.")
  serve:option("--listen",
    "A tcp://, udp:// or sms:// address; may be repeated. (default: tcp://127.0.0.1:44900)")
    :argname("<address>"):count("*"):convert(to_address)
  m3da.declare_security(serve)
  arguments.declare_secret(serve, "registration-password", REGISTRATION, "Provision devices that give this.")
  serve:option("--shortcuts", "A shortcut map; may be repeated."):argname("<file>"):count "*"
  serve:option("--sender", "Take SMS from this number; may be repeated."):argname("<number>"):count "*"
  serve:option("--update", "Send a device a package from m2m sign; may be repeated.")
    :argname("<device>=<file>"):count("*"):convert(to_update)
  serve:option("--command", "Send a device a command, and print its outcome; may be repeated.")
    :argname({ "<device>", "<path>", "<json>" }):args(3):count("*"):target "send_command"
  serve:option("--fetch", "Save a file that a device shares; may be repeated.")
    :argname({ "<device>", "<path>", "<file>" }):args(3):count "*"
  serve:flag("--growing", "With --fetch, take files that are being added to, as logs are.")
  serve:mutex(serve:flag("--rows", "Split every message of columns into rows."),
    serve:flag("--columns", "Split none."))
  serve:flag("--json", "Changes nothing: the output is always JSON Lines.")
end

---@param parent table
local function declare_send(parent)
  local send = parent:command("send", "Send one message, and wait until it is accepted.")
  send:argument("address", "The server's."):convert(to_address)
  send:argument("path", "What the keys are below, as in boiler.")
  send:argument("values", "21.5 is a number, but 21.50 and 007 stay text unless given as KEY:=21.50.")
    :argname("<key>=<value>"):args("+"):convert(arguments.assignment "KEY")
  send:option("--id", "The device's id."):count(1)
  m3da.declare_security(send)
  send:option("--shortcuts", "A shortcut map."):argname "<file>"
  send:option("--timeout", "Seconds to keep trying.", "10"):convert(arguments.seconds)
  send:flag("--json", "Print the outcome as JSON.")
end

---@param command table
function m3da.declare(command)
  command:command_target "action"
  declare_serve(command)
  declare_send(command)
  local shortcuts = command:command("shortcuts", "Print a shortcut map for a script's tree.")
  script.declare(shortcuts)
  shortcuts:option("--extend", "An older map, whose numbers are kept."):argname "<file>"
end

---@param args table
---@return integer status
function m3da.run(args)
  return require("m2m.cli.m3da." .. args.action)(args)
end

return m3da
