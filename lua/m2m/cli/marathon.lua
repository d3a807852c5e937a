-- m2m marathon: a MarathonTP client.

local arguments = require "m2m.cli.arguments"
local terminal = require "m2m.cli.terminal"
local text = require "m2m.text"

local marathon = { summary = "Read and write a MarathonTP device." }

local PASSWORD = "M2M_MARATHON_PASSWORD"

local to_index = arguments.integer("an index", 0, 65535)

---@param assignment string
---@return {index: integer, text: string}?
---@return string? problem
local function to_change(assignment)
  local name, value = assignment:match "^([^=]*)=(.*)$"
  if not name then return nil, ("'%s' is not INDEX=VALUE"):format(assignment) end
  local index, problem = to_index(name)
  return index and { index = index, text = value }, problem
end

---@param parent table
---@param name string
---@param summary string
---@return table command
local function declare_action(parent, name, summary)
  local command = parent:command(name, summary)
  command:argument("address", "As in udp://192.168.1.20:8384.")
    :convert(arguments.address "m2m.marathon.frame")
  arguments.declare_secret(command, "password", PASSWORD, "Encrypt with XTEA.")
  command:option("--crc", "Whether frames end with a CRC.", "auto"):choices { "auto", "yes", "no" }
  command:option("--timeout", "Seconds before the first resend.", "3"):convert(arguments.seconds)
  command:option("--retries", "Resends, each after twice the wait.", "3")
    :convert(arguments.integer("a count", 0, 255))
  command:flag("--json", "Print JSON Lines.")
  return command
end

---@param command table
function marathon.declare(command)
  command:command_target "action"
  declare_action(command, "read", "Print values."):argument("index"):args("+"):convert(to_index)
  declare_action(command, "write", "Change values."):argument("changes"):argname("<index>=<value>")
    :args("+"):convert(to_change)
end

---@param args table
---@param index integer
---@param value? m2m.Value
---@param code? integer
local function report(args, index, value, code)
  local message = code and require("m2m.marathon.values").explain(index, code, args.action == "write")
  if message then terminal.complain("%s", message) end
  if args.json then
    local record = { index = index, value = value, code = code, error = message }
    local keys = code and { "index", "code", "error" } or { "index", "value" }
    terminal.say("%s", require("m2m.json").encode(record, keys))
  elseif not code and args.action == "read" then
    local shown = require("m2m.tree.types").of(value).format(value)
    terminal.say("%d\t%s", index, text.printable(shown))
  end
end

---@type table<string, fun(client: m2m.MarathonClient, args: table): integer>
local actions = {}

function actions.read(client, args)
  local read, codes = client:read(args.index)
  if not read then return terminal.fail(codes) end
  for _, index in ipairs(args.index) do report(args, index, read[index], codes[index]) end
  return next(codes) and terminal.FAILURE or terminal.SUCCESS
end

-- Values leave as they were typed, since only the device knows their types.
function actions.write(client, args)
  local changes = {}
  for _, change in ipairs(args.changes) do changes[change.index] = change.text end
  local done, message, _, codes = client:write(changes)
  if not done and not codes then return terminal.fail(message) end
  for _, change in ipairs(args.changes) do
    report(args, change.index, change.text, codes and codes[change.index])
  end
  return done and terminal.SUCCESS or terminal.FAILURE
end

---@param args table
---@return integer status
function marathon.run(args)
  local password = arguments.secret(args, "password", PASSWORD, require("m2m.marathon.frame").PASSWORD)
  if password and args.crc == "no" then
    terminal.complain "a password needs the CRC"
    return terminal.USAGE
  end
  local client <close>, problem = require("m2m.marathon").connect(args.address, {
    password = password, timeout = args.timeout, retries = args.retries,
    crc = args.crc == "auto" and "auto" or args.crc == "yes",
  })
  if not client then return terminal.fail(problem) end
  return actions[args.action](client, args)
end

return marathon
