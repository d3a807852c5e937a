-- m2m mmp: the broker and its clients. This file has their arguments.

local arguments = require "m2m.cli.arguments"

local mmp = { summary = "Run an MMP bus, or talk on one." }

local TOKEN = "M2M_MMP_TOKEN"
local PATH = "A leaf or a branch; the whole tree if not given."

local to_address = arguments.address "m2m.mmp.wire.packet"

---@param command table
local function declare_bus(command)
  arguments.declare_secret(command, "token", TOKEN, "What clients must give to join.")
  command:option("--protocol", "Version 1 has smaller packets, and one payload in a message.", "2")
    :convert(arguments.integer("a version", 1, 2))
end

---@param parent table
---@param name string
---@param summary string
---@param has_target? boolean
---@return table command
local function declare_client(parent, name, summary, has_target)
  local command = parent:command(name, summary)
  command:argument("address", "The broker's, as in tcp://127.0.0.1:4096."):convert(to_address)
  if has_target then command:argument("target", "NAME, NAME@HOST or NAME@HOST/PRIORITY.") end
  command:option("--name", "This client's name. (default: m2m-PID)")
  command:option("--host", "This client's host. (default: this machine's name)")
  command:option("--priority", "This client's priority.", "1")
  declare_bus(command)
  command:option("--timeout", "Seconds to wait for an outcome.", "15"):convert(arguments.seconds)
  command:flag("--json", "Print JSON Lines.")
  return command
end

---@param command table
function mmp.declare(command)
  command:command_target "action"
  local broker = command:command("broker", "Pass messages between programs.")
  broker:option("--listen", "Where to listen; may be repeated. (default: tcp://127.0.0.1:4096)")
    :argname("<address>"):count("*"):convert(to_address)
  declare_bus(broker)
  local send = declare_client(command, "send", "Send a message, and wait for its outcome.", true)
  send:argument("payload", "The endpoint, then any others."):args "+"
  send:flag("--broadcast", "Send to all that match the target; @ matches everyone.")
  declare_client(command, "listen", "Print each message that comes, and answer SUCCESS.")
  declare_client(command, "query", "Print the first client that matches, or else how many there are.")
    :argument("target", "NAME, NAME@HOST or @HOST."):args "?"
  declare_client(command, "get", "Print values of an exposed tree.", true):argument("path", PATH):args "?"
  declare_client(command, "watch", "Print values, and then each change.", true):argument("path", PATH)
    :args "?"
  local set = declare_client(command, "set", "Change a value of an exposed tree.", true)
  set:argument("path", "A variable.")
  set:argument("value", "Put -- before one that starts with -.")
end

---@param args table
---@return integer status
function mmp.run(args)
  args.token = arguments.secret(args, "token", TOKEN, require("m2m.mmp.wire.packet").NAME)
  return require(args.action == "broker" and "m2m.cli.mmp.broker" or "m2m.cli.mmp.client")(args)
end

return mmp
