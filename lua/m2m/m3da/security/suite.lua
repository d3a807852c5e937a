-- The formulas of M3DA's security extension, and the options that choose among them.

local check = require "m2m.base.check"

local suite = {
  DEFAULT_SERVER_ID = "AIRVANTAGE",
  NONCE_SIZE = 16,
  AUTH = check.one_of("hmac-md5", "hmac-sha1"),
  CIPHER = check.one_of("aes-cbc-128", "aes-cbc-256", "aes-ctr-128", "aes-ctr-256", "none"),
}

---@class m2m.Credentials
---@field password? string
---@field registration_password? string
---@field auth? "hmac-md5"|"hmac-sha1"
---@field cipher? string
---@field unsigned? boolean on a server, in place of a password

---@class m2m.Suite
---@field key string the MD5 of the password
---@field auth string
---@field cipher? string

suite.OPTIONS = {
  password = check.text, registration_password = check.text, auth = suite.AUTH, cipher = suite.CIPHER,
}

local BLOCK = 16

local function crypto()
  return require "m2m.base.need" "m2m.sys.crypto"
end

---@param bytes string
---@return string
function suite.md5(bytes)
  return crypto().digest("md5", bytes)
end

---@param where string
---@param credentials m2m.Credentials
---@return boolean secured
function suite.check(where, credentials)
  local secured = (credentials.password or credentials.registration_password) ~= nil
  if (credentials.auth or credentials.cipher) and not secured then
    check.misuse("%s: 'auth' and 'cipher' need a 'password' or a 'registration_password'", where)
  elseif credentials.password and credentials.registration_password then
    check.misuse("%s: give 'password' or 'registration_password', not both", where)
  end
  return secured
end

---A password alone means both defaults. Naming only `auth` means signing with no encryption.
---@param credentials m2m.Credentials
---@param provisioned? string the key, where there is no password
---@return m2m.Suite? suite nil if there is no key yet
function suite.new(credentials, provisioned)
  local key = credentials.password and suite.md5(credentials.password) or provisioned
  local cipher = credentials.cipher or not credentials.auth and "aes-cbc-128" or "none"
  return key and {
    key = key, auth = credentials.auth or "hmac-sha1", cipher = cipher ~= "none" and cipher or nil,
  }
end

---@param chosen m2m.Suite
---@param sender string its id
---@param payload string
---@param nonce string
---@return string
function suite.mac(chosen, sender, payload, nonce)
  return crypto().hmac(chosen.auth:sub(#"hmac-" + 1), suite.md5(sender .. chosen.key), payload .. nonce)
end

---In constant time.
---@param chosen m2m.Suite
---@param sender string
---@param payload string
---@param nonce string
---@param mac any
---@return boolean
function suite.verify(chosen, sender, payload, nonce, mac)
  return type(mac) == "string" and crypto().equal(mac, suite.mac(chosen, sender, payload, nonce))
end

---@param chosen m2m.Suite
---@param nonce string
---@param mode "ctr"|"cbc-encrypt"|"cbc-decrypt"
---@param bytes string
---@return string
local function aes(chosen, nonce, mode, bytes)
  local key = crypto().hmac("md5", chosen.key, nonce)
  if chosen.cipher:find "256$" then key = key .. crypto().hmac("md5", chosen.key, nonce .. nonce) end
  return crypto().aes(mode, key, suite.md5(nonce), bytes)
end

---@param chosen m2m.Suite
---@param nonce string
---@param bytes string
---@return string
function suite.encrypt(chosen, nonce, bytes)
  if not chosen.cipher then return bytes end
  if chosen.cipher:find "ctr" then return aes(chosen, nonce, "ctr", bytes) end
  local padding = BLOCK - #bytes % BLOCK
  return aes(chosen, nonce, "cbc-encrypt", bytes .. string.char(padding):rep(padding))
end

---Only for bytes whose MAC is right, so the padding tells a forger nothing.
---@param chosen m2m.Suite
---@param nonce string
---@param bytes string
---@return string? plain nil if the padding is wrong
function suite.decrypt(chosen, nonce, bytes)
  if not chosen.cipher then return bytes end
  if chosen.cipher:find "ctr" then return aes(chosen, nonce, "ctr", bytes) end
  if bytes == "" or #bytes % BLOCK ~= 0 then return nil end
  local padded = aes(chosen, nonce, "cbc-decrypt", bytes)
  local padding = padded:byte(-1)
  local right =
    padding >= 1 and padding <= BLOCK and padded:sub(-padding) == string.char(padding):rep(padding)
  return right and padded:sub(1, -padding - 1) or nil
end

return suite
