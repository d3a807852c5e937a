-- Checks the credentials that an operator gives, and puts them in the form that is stored.

local check = require "m2m.base.check"
local refusal = require "m2m.fleet.refusal"
local suite = require "m2m.m3da.security.suite"

local credentials = {}

local SECRET = check.expect("a string of 1 to 4096 bytes", function(secret)
  return type(secret) == "string" and #secret >= 1 and #secret <= 4096
end)
local FIELDS = check.merge(suite.OPTIONS, {
  password = SECRET, registration_password = SECRET, unsigned = check.boolean,
})
-- Were none of them needed, a password from a variable that is not set would let anyone in.
local WAYS = { "password", "registration_password", "unsigned" }

---Raises a refusal, which never shows a secret.
---@param given any
---@return m2m.StoredCredentials
function credentials.to_stored(given)
  refusal.options(refusal.unless("credentials", given, check.table), FIELDS)
  local ways = 0
  for _, name in ipairs(WAYS) do ways = ways + (given[name] and 1 or 0) end
  if ways ~= 1 then
    refusal.raise("invalid", "give exactly one of 'password', 'registration_password' and 'unsigned'")
  elseif given.unsigned then
    if not (given.auth or given.cipher) then return { kind = "none" } end
    refusal.raise("invalid", "'auth' and 'cipher' need a 'password' or a 'registration_password'")
  end
  local chosen = suite.new(given, given.registration_password)
  return {
    kind = given.password and "password" or "registration", secret = chosen.key, auth = chosen.auth,
    cipher = chosen.cipher or "none",
  }
end

return credentials
