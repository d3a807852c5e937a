-- Puts the system's errors into our form: nil, a message that names the address, and a code.

local address = require "m2m.net.address"
local uv = require "luv"

local KNOWN = {
  EACCES = { "permission denied", "permission" },
  EADDRINUSE = { "address already in use", "address_in_use" },
  EADDRNOTAVAIL = { "this machine has no such address", "address_unavailable" },
  EAGAIN = { "it is in use", "locked" },
  ECONNREFUSED = { "connection refused", "refused" },
  ECONNRESET = { "connection reset", "closed" },
  EHOSTUNREACH = { "no route to host", "unreachable" },
  EMFILE = { "too many open files", "limit" },
  ENETUNREACH = { "network is unreachable", "unreachable" },
  ENOTSUP = { "it does not take these settings", "settings" },
  ENOTTY = { "it is not a serial line", "not_serial" },
  ENOENT = { "no such file or directory", "not_found" },
  EPIPE = { "connection closed", "closed" },
  ETIMEDOUT = { "timed out", "timeout" },
  NO_RS485 = { "its driver has no RS-485 mode; most USB adapters need no rs485=on", "settings" },
}

local failure = {}

---@param cause string|integer an errno, or luv's "NAME" or "NAME: words"
---@return string words
---@return string code
function failure.explain(cause)
  if type(cause) == "number" then cause = uv.translate_sys_error(cause) end
  local name, words = cause:match "^([^:]*):? ?(.*)$"
  if KNOWN[name] then return KNOWN[name][1], KNOWN[name][2] end
  if name:find "^EAI_" then return ("the name does not resolve (%s)"):format(name), "unresolved" end
  return words ~= "" and words or name, "network"
end

---@param action string as in "listen on"
---@param where m2m.Address
---@param cause? string|integer
---@return nil
---@return string message
---@return string code
function failure.to(action, where, cause)
  local words, code = failure.explain(cause)
  return nil, ("cannot %s %s: %s"):format(action, address.format(where), words), code
end

return failure
