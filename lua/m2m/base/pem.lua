-- PEM, the text form of keys and certificates. A label may be the end of a longer one, so "PRIVATE KEY"
-- also finds an "EC PRIVATE KEY". Any text around a block is ignored.

local encoding = require "m2m.base.encoding"
local need = require "m2m.base.need"

local pem = {}

local MAX_FILE = 1 << 20

---@param text string
---@param label string
---@return string? rest all that follows the first BEGIN line with that label
local function after_begin(text, label)
  return text:match("%-BEGIN [%u ]*" .. label .. "%-+(.*)")
end

---PKCS #8 says so in its label, and OpenSSL's older form in a header.
---@param text string
---@return boolean
local function is_encrypted(text)
  return text:find "ENCRYPTED%s" ~= nil
end

---@param label string
---@param der string
---@return string text
function pem.encode(label, der)
  local lines = need("m2m.sys.crypto").to_base64(der):gsub((".?"):rep(63) .. ".", "%0\n")
  return ("-----BEGIN %s-----\n%s-----END %s-----\n"):format(label, lines, label)
end

---@param text string
---@param label string
---@return string? der of the first block with that label
---@return "absent"|"encrypted"|"damaged"|nil problem
function pem.decode(text, label)
  local rest = after_begin(text, label)
  if not rest then return nil, "absent" end
  if is_encrypted(rest) then return nil, "encrypted" end
  local base64 = rest:match "^([^-]*)%-+END"
  local der = base64 and need("m2m.sys.crypto").from_base64((base64:gsub("%s", "")))
  if not der then return nil, "damaged" end
  return der
end

---Reads a whole file for a TLS library, since a certificate may come with its chain.
---@param path string
---@param label string that one of its blocks must have
---@return string? text in UTF-8, however an editor saved it
---@return string? message
function pem.read(path, label)
  local file <close>, problem = io.open(path, "rb")
  if not file then return nil, problem end
  local bytes, cause = file:read(MAX_FILE)
  if not bytes then return nil, ("%s: %s"):format(path, cause or "it is empty") end
  local text = encoding.decode(bytes)
  if is_encrypted(text) then return nil, path .. ": the key must have no passphrase" end
  if after_begin(text, label) then return text end
  return nil, ("%s: it holds no %s in PEM"):format(path, label:lower())
end

return pem
