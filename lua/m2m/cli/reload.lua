-- m2m reload: has a running agent load its script again.

local remote = require "m2m.cli.remote"
local terminal = require "m2m.cli.terminal"

local reload = { summary = "Have a running agent load its script again.", declare = remote.declare }

---@param args table
---@return integer status
function reload.run(args)
  local connection <close>, problem = remote.reach(args)
  if not connection then return terminal.fail(problem) end
  local _, message = connection:ask("reload", {})
  if not message then return terminal.SUCCESS end
  io.stderr:write("m2m: ", remote.printable(message), "\n")
  return terminal.FAILURE
end

return reload
