-- Loads one of the fleet server's C modules, or says what to install.

local PACKAGES = { http = "libmicrohttpd12", mqtt = "libmosquitto1" }

---@param name "http"|"mqtt"
---@return table? module
---@return string? message
return function(name)
  local module = "m2m.fleet.sys." .. name
  local loaded, result = pcall(require, module)
  if loaded then return result end
  if not package.searchpath(module, package.cpath) then
    return nil, "the fleet server is not built: run `make fleet`, or install the rock m2m-fleet"
  end
  return nil, ("%s: install the package %s"):format(result:match "[^\t\n]*$", PACKAGES[name])
end
