-- The HOST:PORT that HTTP is served on, or reached by.

local address = require "m2m.net.address"

local RULES = { schemes = { "tcp" }, port = 8080 }

---@param text string
---@return m2m.Address?
---@return string? problem
return function(text)
  local parsed = not text:find "/" and not text:find "^%d*$" and address.parse(text, RULES)
  if parsed then return parsed end
  return nil, ("'%s' is not HOST:PORT, as in 127.0.0.1:8080"):format(text)
end
