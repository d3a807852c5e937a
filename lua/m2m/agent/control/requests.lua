-- What a running agent does for the commands that reach it through its control socket.

---@param agent m2m.Agent
---@return table<string, m2m.ControlHandler>
return function(agent)
  local function names()
    local scope = agent.succession:reigning()
    return scope and scope.environment.globals or _G, scope and scope:conveniences() or {}
  end
  return {
    reload = function() return agent:reload() end,
    shell = function(...) return require("m2m.agent.control.shell").handler(names)(...) end,
    log = function(request) return require("m2m.agent.diagnosis.tail").read_all(request) end,
    list_files = function(request) return require("m2m.agent.diagnosis.files").list(request) end,
    read_file = function(request) return require("m2m.agent.diagnosis.files").read(request) end,
    outbox = function(request) return require "m2m.uplink.outbox.maintenance"(request) end,
  }
end
