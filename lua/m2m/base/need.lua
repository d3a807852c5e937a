-- `require`, for a module that rests on another package. If that is missing, the error names it.

local ROCKS = { luv = true, lpeg = true, argparse = true }

---@param problem string what `require` said
---@return string? message
local function name_library(problem)
  local cause = problem:match "[^\t\n]*$":gsub("^%S+%.lua:%d+: ", "")
  local library, version = cause:match "(lib[%w-]+)%.so%.(%d+): "
  if not library then return nil end
  -- Debian names a library's package after its soname, but has both of OpenSSL's in one.
  if library == "libcrypto" then library = "libssl" end
  return ("%s: install the package %s%s%s"):format(cause, library, library:find "%d$" and "-" or "", version)
end

---@param name string
---@return any module
return function(name)
  local found, result = pcall(require, name)
  if found then return result end
  if ROCKS[name] and tostring(result):find("module '" .. name .. "' not found", 1, true) then
    error(("%s is missing: install the package lua-%s, or the rock %s"):format(name, name, name), 0)
  end
  error(name_library(tostring(result)) or result, 0)
end
