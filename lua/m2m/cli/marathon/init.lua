-- m2m marathon: a MarathonTP client. This file has its arguments, and each action has its own.

local arguments = require "m2m.cli.arguments"

local marathon = { summary = "Find, read and write MarathonTP devices." }

local PASSWORD = "M2M_MARATHON_PASSWORD"

local to_address = arguments.address "m2m.marathon.wire.frame"

---@param command table
function marathon.declare_password(command)
  arguments.declare_secret(command, "password", PASSWORD, "The password for XTEA.")
end

---@param args table
---@return string?
function marathon.password(args)
  return arguments.secret(args, "password", PASSWORD, require("m2m.marathon.wire.frame").PASSWORD)
end

---@param parent table
---@param name string
---@param summary string
---@return table command
local function declare_access(parent, name, summary)
  local command = parent:command(name, summary)
  command:argument("address", "As in udp://192.168.1.20 or serial:///dev/ttyUSB0?baud=9600.")
    :convert(to_address)
  command:option("--exchange", "The device's exchange list as CSV, for names in place of indexes.")
    :argname "<file>"
  marathon.declare_password(command)
  command:option("--crc", "Whether frames end with a CRC.", "auto"):choices { "auto", "yes", "no" }
  command:option("--protocol", "The version of MarathonTP to ask in.", "1.1"):choices { "1.0", "1.1" }
  command:option("--timeout", "Seconds before the first resend.", "3"):convert(arguments.seconds)
  command:option("--retries", "Resends, each after twice the wait.", "3")
    :convert(arguments.integer("a count", 0, 255))
  command:flag("--json", "Print JSON Lines.")
  return command
end

---@param command table
function marathon.declare(command)
  command:command_target "action"
  local read = declare_access(command, "read", "Print values.")
  read:argument("index", "An index or a name. With --exchange and none, all of them."):args "*"
  read:flag("--watch", "Keep reading, and print each change.")
  read:option("--interval", "Seconds between the reads of --watch.", "1"):convert(arguments.seconds)
  declare_access(command, "write", "Change values."):argument("changes", "As in 101=72.5.")
    :argname("<index>=<value>"):args("+"):convert(arguments.assignment "INDEX")
  local discover = command:command("discover", "Find devices.")
  discover:argument("address", "Ask only there; else broadcast on every interface."):args("?")
    :convert(to_address)
  discover:option("--port", "The port to broadcast to. (default: 8384)")
    :convert(arguments.integer("a port", 1, 65535))
  discover:option("--timeout", "Seconds to wait for answers.", "1"):convert(arguments.seconds)
  discover:flag("--json", "Print JSON Lines.")
end

---@param args table
---@return integer status
function marathon.run(args)
  return require("m2m.cli.marathon." .. args.action)(args)
end

return marathon
