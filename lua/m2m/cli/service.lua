-- What the commands that keep running share: they own the loop, and stop cleanly on a signal.

local interrupt = require "m2m.loop.interrupt"
local log = require "m2m.base.log"
local loop = require "m2m.loop"
local resources = require "m2m.loop.resources"
local terminal = require "m2m.cli.terminal"

local service = {}

local driving = false

local function on_signal()
  if driving then return loop.stop() end
  -- The command is still waiting to start, at a place that nothing can return from.
  resources.close_all()
  os.exit(terminal.SUCCESS)
end

function service.prepare()
  loop.hosted = true
  interrupt.on_signal("SIGINT", on_signal)
  interrupt.on_signal("SIGTERM", on_signal)
end

---Runs the loop until nothing is left, it is stopped, or a signal comes.
function service.run()
  collectgarbage() -- loading leaves garbage that an idle agent would never collect
  driving = true
  loop.drive()
  resources.close_all()
end

---Says where a server listens and runs it, or else says why it did not start.
---@param server? {addresses: string[]}
---@param problem? string
---@return integer status
function service.serve(server, problem)
  if not server then return terminal.fail(problem) end
  for _, address in ipairs(server.addresses) do log.info("listening on %s", address) end
  service.run()
  return terminal.SUCCESS
end

return service
