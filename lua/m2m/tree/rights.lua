-- The option `writable`, which leaves, mounts and mirrors share.

local check = require "m2m.base.check"

local rights = {}

---@alias m2m.Writable boolean|"authenticated"

rights.WRITABLE = check.expect('true, false or "authenticated"', function(writable)
  return type(writable) == "boolean" or writable == "authenticated"
end)

---@param writable? m2m.Writable nil lets every peer through
---@param path string
---@param caller? m2m.Caller
---@param is_command? boolean
---@return string? problem if the caller may not write or run it
function rights.find_problem(writable, path, caller, is_command)
  if not caller then return nil end
  if writable == false then
    return path .. (is_command and " is for the device's own use" or " is read-only")
  end
  if writable == "authenticated" and not caller.authenticated then
    return path .. " needs an authenticated caller"
  end
end

return rights
