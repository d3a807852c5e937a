-- m2m shell: a Lua prompt inside a running agent.

local remote = require "m2m.cli.remote"
local terminal = require "m2m.cli.terminal"

local shell = { summary = "Open a Lua prompt inside a running agent.", declare = remote.declare }

---@param args table
---@return integer status
function shell.run(args)
  local connection <close>, problem = remote.reach(args)
  if not connection then return terminal.fail(problem) end
  return require("m2m.cli.prompt").run(connection)
end

return shell
