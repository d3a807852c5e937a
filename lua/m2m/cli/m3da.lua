-- m2m m3da: an M3DA server that prints what it gets.

local arguments = require "m2m.cli.arguments"
local terminal = require "m2m.cli.terminal"

local m3da = { summary = "Take devices' data over M3DA." }

local KEYS = { "device", "path", "ticket", "body" }

---@param command table
function m3da.declare(command)
  local serve = command:command("serve", "Print each message as a line of JSON.")
  serve:option("--listen", "Where to listen.", "tcp://127.0.0.1:44900"):argname("<address>")
    :convert(arguments.address "m2m.m3da.envelope")
  serve:flag("--json", "Changes nothing: the output is always JSON Lines.")
end

---@param args table
---@return integer status
function m3da.run(args)
  local json, m2m, service = require "m2m.json", require "m2m", require "m2m.cli.service"
  -- A line that cannot be written ends the program before any reply, so its device keeps it.
  local function print_message(message) terminal.say("%s", json.encode(message, KEYS)) end
  service.prepare()
  local server, problem = require("m2m.m3da").listen(args.listen, { on_message = print_message })
  if not server then return terminal.fail(problem) end
  m2m.log.info("listening on %s", server.address)
  service.run()
  return terminal.SUCCESS
end

return m3da
