-- The m2m command: parses the arguments, then hands over to one command's file.

local terminal = require "m2m.cli.terminal"

local cli = {}

---@class m2m.CliCommand
---@field summary string
---@field declare fun(command: table) adds its arguments to an argparse command
---@field run fun(args: table): integer returns the exit status

local COMMANDS = {
  "new", "test", "run", "check", "reload", "shell", "outbox", "keygen", "sign", "demo", "marathon", "m3da",
  "mmp", "modbus", "fleet", "decode", "log", "files",
}

---@param parser table
---@param message string
local function refuse_usage(parser, message)
  io.stderr:write(parser:get_usage(), "\n\n")
  terminal.refuse("%s", (message:gsub("\nDid you mean", ". Did you mean")))
end

---Loading the others would take a fifth of an agent's start.
---@param arguments string[]
---@return string[] names the one that comes first, else all
local function commands_for(arguments)
  for _, name in ipairs(COMMANDS) do
    if name == arguments[1] then return { name } end
  end
  return COMMANDS
end

---The manual page and the shells' completions are made from it too.
---@param arguments string[] with none, it has every command
---@return table parser of argparse
function cli.parser(arguments)
  local argparse = require "m2m.base.need" "argparse"
  local parser = argparse("m2m", "A device agent for Modbus, MarathonTP, M3DA and MMP.")
  parser:command_target "command"
  parser.error = refuse_usage
  parser:flag("--version", "Show the version and exit."):action(function()
    terminal.say("m2m %s", require("m2m").version)
    os.exit(0, true)
  end)
  for _, name in ipairs(commands_for(arguments)) do
    local command = require("m2m.cli." .. name)
    command.declare(parser:command(name, command.summary))
  end
  return parser
end

---@param arguments string[]
---@return integer status
local function run(arguments)
  local args = cli.parser(arguments):parse(table.move(arguments, 1, #arguments, 1, {}))
  package.loaded.argparse = nil -- an agent runs for years, and never needs it again
  return require("m2m.cli." .. args.command).run(args)
end

---@param arguments string[]
---@return integer status
local function carry_out(arguments)
  -- With a buffer by lines, the C library loses the error of a write that fails.
  io.stdout:setvbuf "full"
  local finished, status = xpcall(run, debug.traceback, arguments)
  if finished then return status end
  if tostring(status):find "^[^\n]*interrupted!" then return terminal.fail "interrupted" end
  local missing = tostring(status):match "^[^\n]*: install the package [^\n]*"
  if missing then return terminal.fail(missing) end
  io.stderr:write("m2m: ", tostring(status), "\n")
  return terminal.FAILURE
end

---@param arguments string[]
---@return integer status
function cli.main(arguments)
  local status, resolve = carry_out(arguments), package.loaded["m2m.net.resolve"]
  if not (resolve and resolve.is_busy()) then return status end
  -- Both luv's finalizer and libuv's would wait for a name server that may be dead.
  require("m2m.loop.resources").finish()
  return require("m2m.sys.guard").exit_now(status)
end

return cli
