-- Checks the credentials that an operator gives, and puts them in the form that is stored.

local check = require "m2m.check"
local refusal = require "m2m.fleet.refusal"
local suite = require "m2m.m3da.security.suite"

local credentials = {}

local SECRET = check.expect("a string of 1 to 4096 bytes", function(secret)
  return type(secret) == "string" and #secret >= 1 and #secret <= 4096
end)
local FIELDS = check.merge(suite.OPTIONS, { password = SECRET, registration_password = SECRET })

---Raises a refusal, which never shows a secret.
---@param given any
---@return m2m.StoredCredentials
function credentials.to_stored(given)
  refusal.options(refusal.unless("credentials", given, check.table), FIELDS)
  if given.password and given.registration_password then
    refusal.raise("invalid", "give 'password' or 'registration_password', not both")
  elseif not (given.password or given.registration_password) then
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
