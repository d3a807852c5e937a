-- JSON, with exact numbers and sorted keys. Null is `m2m.null`.

local base = require "m2m.base.json"
local check = require "m2m.base.check"

local decode = base.decoder()

local json = { encode = (base.encoder(false)) }

---@param text string
---@return any value nil on failure
---@return string? message
---@return string? code "truncated", "malformed" or "limit"
function json.decode(text)
  if type(text) ~= "string" then check.argument("json.decode", "text", text, check.string) end
  return decode(text)
end

return json
