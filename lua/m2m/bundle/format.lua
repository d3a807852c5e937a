-- The package that carries an update, with its version and its name under one signature. Format 1 signs
-- a script. Format 2 signs the manifest of an application, whose files follow the signature. A package's
-- front is all up to the end of its signature.

local crypto = require "m2m.base.need" "m2m.sys.crypto"
local manifests = require "m2m.bundle.manifest"
local sources = require "m2m.base.source"

local packages = {
  MAX_SCRIPT = 1 << 20, MAX_NAME = 64,
  MAX_VERSION = (1 << 53) - 1, -- the last that every reader of JSON takes exactly
}

---@class m2m.Update
---@field version integer
---@field source? string text for `load`: the script, or the main.lua of an installed application
---@field manifest? m2m.Manifest of an application
---@field folder? string where that is installed

---@class m2m.PackageHeader
---@field is_application boolean
---@field key_id string
---@field version integer
---@field name string empty if it has none
---@field first integer the position of the script or the manifest
---@field last integer of that, and so of what is signed

---@alias m2m.TrustedKeys m2m.PublicKey|m2m.PublicKey[]

local TAG, SCRIPT, APPLICATION = "M2MUPDT", 1, 2
local HEADER = ">c7 B c8 i8 I4 s1" -- tag, format, key id, version, size of the script or manifest, name
local MAX_MANIFEST = manifests.MAX_FILES * (manifests.MAX_PATH + 38)
local NAME_AT = 29

packages.MAX_HEADER = NAME_AT + 255
packages.MAX_SIZE = packages.MAX_HEADER + packages.MAX_SCRIPT + 256 -- of a script's package
packages.MAX_FRONT = packages.MAX_HEADER + MAX_MANIFEST + 256
packages.MAX_APPLICATION = packages.MAX_FRONT + manifests.MAX_TOTAL

local UNSIGNED = "the update is not signed; make a package with m2m sign"
local CUT_OFF = "the package is cut off"
local ALTERED = "the package was altered after it was signed"

---It only tells a foreign key from an altered package: nothing trusts it.
---@param key m2m.PublicKey
---@return string
local function id_of(key)
  return crypto.digest("sha256", key.public):sub(1, 8)
end

---@param script string
---@param name string for the message
---@return string? problem why it does not compile, beginning with the name
function packages.find_problem(script, name)
  local is_bytecode = sources.strip(script):find "^\r?\n?\27"
  if is_bytecode then return name .. ": it is bytecode, and only source text is run" end
  return select(2, sources.load(script, "@" .. name, "t"))
end

---@param format integer
---@param body string
---@param key m2m.PrivateKey
---@param version integer
---@param name? string
---@return string front
local function sign(format, body, key, version, name)
  local signed = HEADER:pack(TAG, format, id_of(key), version, #body, name or "") .. body
  return signed .. ("s1"):pack(crypto.sign(key.private, crypto.digest("sha256", signed)))
end

---@param script string
---@param key m2m.PrivateKey
---@param version integer
---@param name? string
---@return string package
function packages.sign(script, key, version, name)
  return sign(SCRIPT, script, key, version, name)
end

---@param manifest string
---@param key m2m.PrivateKey
---@param version integer
---@param name? string
---@return string front
function packages.sign_manifest(manifest, key, version, name)
  return sign(APPLICATION, manifest, key, version, name)
end

---@param bytes string a package, or its beginning
---@return m2m.PackageHeader? header that nothing has vouched for
---@return string? message
---@return string? code "unsigned", "format" or "truncated"
function packages.read_header(bytes)
  if bytes:sub(1, #TAG) ~= TAG:sub(1, #bytes) then return nil, UNSIGNED, "unsigned" end
  local format = bytes:byte(#TAG + 1) or SCRIPT
  if format ~= SCRIPT and format ~= APPLICATION then
    return nil, ("the package has format %d, and this m2m reads only 1 and 2"):format(format), "format"
  end
  if #bytes < NAME_AT + (bytes:byte(NAME_AT) or 0) then return nil, CUT_OFF, "truncated" end
  local _, _, key_id, version, size, name, first = HEADER:unpack(bytes)
  if format == APPLICATION and size > MAX_MANIFEST then return nil, ALTERED, "altered" end
  return {
    is_application = format == APPLICATION, key_id = key_id, version = version, name = name, first = first,
    last = first + size - 1,
  }
end

---@param package m2m.PackageSource or its beginning
---@return integer? size of an application's front; nil for a script, or if too little is there to tell
function packages.front_size(package)
  local header = packages.read_header(package:sub(1, packages.MAX_HEADER))
  local size = header and header.is_application and package:sub(header.last + 1, header.last + 1):byte()
  return size and header.last + 1 + size or nil
end

---@param header m2m.PackageHeader
---@param keys m2m.TrustedKeys
---@return m2m.PublicKey? key that the package names
---@return string? message
---@return string? code
function packages.check_signer(header, keys)
  for _, key in ipairs(keys.public and { keys } or keys) do
    if header.key_id == id_of(key) then return key end
  end
  return nil, "the package is signed with another key than this device trusts", "foreign_key"
end

---@param bytes string
---@param header m2m.PackageHeader
---@param keys? m2m.TrustedKeys
---@return true?
---@return string? message
---@return string? code
local function check_signature(bytes, header, keys)
  if #bytes < header.last then return nil, CUT_OFF, "truncated" end
  local size, signature = bytes:byte(header.last + 1) or 0, bytes:sub(header.last + 2)
  if size == 0 then return nil, UNSIGNED, "unsigned" end
  if #signature < size then return nil, CUT_OFF, "truncated" end
  if #signature > size then return nil, ALTERED, "altered" end
  if not keys then return true end
  local key, message, code = packages.check_signer(header, keys)
  if not key then return nil, message, code end
  if crypto.verify(key.public, crypto.digest("sha256", bytes:sub(1, header.last)), signature) then
    return true
  end
  return nil, ALTERED, "altered"
end

---@param bytes string a script's package, or the front of an application's
---@param keys? m2m.TrustedKeys without one, only the package's form is checked
---@return m2m.Update?
---@return string? message
---@return string? code
function packages.open(bytes, keys)
  local header, message, code = packages.read_header(bytes)
  local valid
  if header then valid, message, code = check_signature(bytes, header, keys) end
  if not valid then return nil, message, code end
  if header.version < 1 or header.version > packages.MAX_VERSION then
    return nil, ("the package's version must be from 1 to %d"):format(packages.MAX_VERSION), "format"
  elseif header.is_application then
    local manifest, problem = manifests.decode(bytes:sub(header.first, header.last), #bytes)
    if not manifest then return nil, "the package's list of files is refused: " .. problem, "manifest" end
    return { version = header.version, manifest = manifest }
  elseif header.last - header.first >= packages.MAX_SCRIPT then
    return nil, "the script is over the limit of 1 MiB", "too_large"
  end
  return { version = header.version, source = sources.strip(bytes:sub(header.first, header.last)) }
end

---@param manifest m2m.Manifest
---@param size integer that a package has
---@return true?
---@return string? message
---@return string? code
function packages.check_size(manifest, size)
  if size < manifest.size then return nil, CUT_OFF, "truncated" end
  if size > manifest.size then return nil, ALTERED, "altered" end
  return true
end

return packages
