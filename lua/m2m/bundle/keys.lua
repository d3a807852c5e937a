-- The ECDSA P-256 keys that sign updates, and their PEM files.

local crypto = require "m2m.base.need" "m2m.sys.crypto"
local encoding = require "m2m.base.encoding"
local files = require "m2m.state.files"
local pem = require "m2m.base.pem"
local text = require "m2m.base.text"

local keys = {}

---@alias m2m.PublicKey {public: string} as a SubjectPublicKeyInfo in DER
---@alias m2m.PrivateKey {public: string, private: string}

local MAX_FILE = 64 << 10
-- How the SubjectPublicKeyInfo of every P-256 key begins.
local P256 = text.unhex "3059301306072A8648CE3D020106082A8648CE3D030107034200"

---@return string private in PEM
---@return string public in PEM
function keys.generate()
  local private = assert(crypto.new_p256_key(), "the system gives no random bytes")
  return pem.encode("EC PRIVATE KEY", private), pem.encode("PUBLIC KEY", crypto.public_key(private, true))
end

---@param content string
---@param wanted "PUBLIC"|"PRIVATE"
---@return m2m.PrivateKey|m2m.PublicKey|nil
---@return string? problem
local function parse(content, wanted)
  if wanted == "PUBLIC" and content:find "PRIVATE KEY%-" then
    return nil, "this is a private key, which must stay off devices; give the public one, NAME.pub"
  end
  local der, problem = pem.decode(content, wanted .. " KEY")
  if problem == "absent" and content:find "PUBLIC KEY%-" then
    return nil, "this is a public key, which cannot sign; give the private one, NAME.key"
  elseif problem == "absent" then
    return nil, ("it holds no %s key in PEM form; m2m keygen makes one"):format(wanted:lower())
  elseif problem == "encrypted" then
    return nil, "the key has a passphrase; 'openssl pkey -in FILE' prints it without"
  end
  local public = der and crypto.public_key(der, wanted == "PRIVATE")
  if not public then return nil, "the key is damaged, or is not an ECDSA P-256 key" end
  if public:sub(1, #P256) ~= P256 then return nil, "the key is of another kind than ECDSA P-256" end
  return { public = public, private = wanted == "PRIVATE" and der or nil }
end

---@param path string
---@param wanted "PUBLIC"|"PRIVATE"
---@return m2m.PrivateKey|m2m.PublicKey|nil
---@return string? message
---@return string? code
local function load_key(path, wanted)
  local bytes, message, code = files.read(path, MAX_FILE)
  if not bytes then return nil, message, code end
  local key, problem = parse(encoding.decode(bytes), wanted)
  if not key then return nil, ("%s: %s"):format(path, problem), "malformed" end
  return key
end

---@param path string
---@return m2m.PublicKey?
---@return string? message
---@return string? code "not_found", "storage" or "malformed"
function keys.load_public_key(path)
  return load_key(path, "PUBLIC")
end

---@param paths string[] of files that each hold one key or several
---@return m2m.PublicKey[]?
---@return string? message
function keys.load_public_keys(paths)
  local found = {}
  for _, path in ipairs(paths) do
    local first, message = keys.load_public_key(path)
    if not first then return nil, message end
    found[#found + 1] = first
    local content = encoding.decode(files.read(path, MAX_FILE) or "")
    for block in (content:match "END PUBLIC KEY(.*)" or ""):gmatch "%-BEGIN PUBLIC KEY.-END" do
      local key, problem = parse(block, "PUBLIC")
      if not key then return nil, ("%s: %s"):format(path, problem) end
      found[#found + 1] = key
    end
  end
  return found
end

---@param path string
---@return m2m.PrivateKey?
---@return string? message
---@return string? code
function keys.load_private_key(path)
  return load_key(path, "PRIVATE")
end

return keys
