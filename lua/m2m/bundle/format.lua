-- The package that carries an update: a script, its version and its name, under one signature.

local crypto = require "m2m.base.need" "m2m.sys.crypto"
local sources = require "m2m.base.source"

local packages = {
  MAX_SCRIPT = 1 << 20, MAX_NAME = 64,
  MAX_VERSION = (1 << 53) - 1, -- the last that every reader of JSON takes exactly
}

---@class m2m.Update
---@field version integer
---@field source string text for `load`

---@class m2m.PackageHeader
---@field key_id string
---@field version integer
---@field name string empty if it has none
---@field first integer the position of the script
---@field last integer of the script, and so of what is signed

local TAG, FORMAT = "M2MUPDT", 1
local HEADER = ">c7 B c8 i8 I4 s1" -- tag, format, key id, version, size of the script, name
local NAME_AT = 29

packages.MAX_HEADER = NAME_AT + 255
packages.MAX_SIZE = packages.MAX_HEADER + packages.MAX_SCRIPT + 256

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

---@param script string
---@param key m2m.PrivateKey
---@param version integer
---@param name? string
---@return string package
function packages.sign(script, key, version, name)
  local signed = HEADER:pack(TAG, FORMAT, id_of(key), version, #script, name or "") .. script
  return signed .. ("s1"):pack(crypto.sign(key.private, crypto.digest("sha256", signed)))
end

---@param bytes string a package, or its beginning
---@return m2m.PackageHeader? header that nothing has vouched for
---@return string? message
---@return string? code "unsigned", "format" or "truncated"
function packages.read_header(bytes)
  if bytes:sub(1, #TAG) ~= TAG:sub(1, #bytes) then return nil, UNSIGNED, "unsigned" end
  local format = bytes:byte(#TAG + 1) or FORMAT
  if format ~= FORMAT then
    return nil, ("the package has format %d, and this m2m reads only %d"):format(format, FORMAT), "format"
  end
  if #bytes < NAME_AT + (bytes:byte(NAME_AT) or 0) then return nil, CUT_OFF, "truncated" end
  local _, _, key_id, version, size, name, first = HEADER:unpack(bytes)
  return { key_id = key_id, version = version, name = name, first = first, last = first + size - 1 }
end

---@param header m2m.PackageHeader
---@param key m2m.PublicKey
---@return true?
---@return string? message
---@return string? code
function packages.check_signer(header, key)
  if header.key_id == id_of(key) then return true end
  return nil, "the package is signed with another key than this device trusts", "foreign_key"
end

---@param bytes string
---@param header m2m.PackageHeader
---@param key? m2m.PublicKey
---@return true?
---@return string? message
---@return string? code
local function check_signature(bytes, header, key)
  if #bytes < header.last then return nil, CUT_OFF, "truncated" end
  local size, signature = bytes:byte(header.last + 1) or 0, bytes:sub(header.last + 2)
  if size == 0 then return nil, UNSIGNED, "unsigned" end
  if #signature < size then return nil, CUT_OFF, "truncated" end
  if #signature > size then return nil, ALTERED, "altered" end
  if not key then return true end
  local ours, message, code = packages.check_signer(header, key)
  if not ours then return nil, message, code end
  if crypto.verify(key.public, crypto.digest("sha256", bytes:sub(1, header.last)), signature) then
    return true
  end
  return nil, ALTERED, "altered"
end

---@param bytes string
---@param key? m2m.PublicKey without one, only the package's form is checked
---@return m2m.Update?
---@return string? message
---@return string? code
function packages.open(bytes, key)
  local header, message, code = packages.read_header(bytes)
  local valid
  if header then valid, message, code = check_signature(bytes, header, key) end
  if not valid then return nil, message, code end
  if header.version < 1 or header.version > packages.MAX_VERSION then
    return nil, ("the package's version must be from 1 to %d"):format(packages.MAX_VERSION), "format"
  elseif header.last - header.first >= packages.MAX_SCRIPT then
    return nil, "the script is over the limit of 1 MiB", "too_large"
  end
  return { version = header.version, source = sources.strip(bytes:sub(header.first, header.last)) }
end

return packages
