-- Starts stand_in_agent.lua as a process.

local process = require "spec.support.process"
local support = require "spec.support"

local stand_in = { PATH = "spec/support/stand_in_agent.lua" }

--- Gives the agent once it is ready, with its `state` directory.
function stand_in.start(script, env)
  env = env or {}
  env.M2M_STATE = env.M2M_STATE or support.folder()
  local agent = process.start { "lua5.4", stand_in.PATH, script or "", env = env }
  agent.state = env.M2M_STATE
  agent:await("out", "ready")
  return agent
end

return stand_in
