-- Loads one of the fleet server's C modules, or says what to install.

local need = require "m2m.base.need"

---@param name "http"|"mqtt"
---@return table? module
---@return string? message
return function(name)
  local module = "m2m.fleet.sys." .. name
  local loaded, result = pcall(need, module)
  if loaded then return result end
  if not package.searchpath(module, package.cpath) then
    return nil, "the fleet server is not built: run `make fleet`, or install the rock m2m-fleet"
  end
  return nil, result
end
