-- m2m run: a script as an agent.

local script = require "m2m.cli.script"
local terminal = require "m2m.cli.terminal"

local run = { summary = "Run a script, then the loop until nothing is left or a signal comes." }

---@param command table
function run.declare(command)
  script.declare(command)
  command:option("--state", "The directory for durable state; else $M2M_STATE, else "
    .. "m2m/<script name> under the XDG state directory."):argname "<dir>"
end

---@param args table
---@return integer status
function run.run(args)
  local service = require "m2m.cli.service"
  local chunk, problem = script.load(args.script)
  if not chunk then return terminal.fail(problem) end
  if args.state then
    local directory = require "m2m.store.directory"
    directory.chosen = args.state
    local acquired, message = directory.acquire()
    if not acquired then return terminal.fail(message) end
  end
  io.stdout:setvbuf "line"
  service.prepare()
  if not script.start(chunk, args) then return terminal.FAILURE end
  service.run()
  return terminal.SUCCESS
end

return run
