-- Addresses, as in udp://host:port, tcp://[::1], unix:///path and serial:///dev/ttyS0?baud=9600.

local check = require "m2m.base.check"
local lpeg = require "m2m.base.need" "lpeg"

local C, Cg, Ct, P, R, S = lpeg.C, lpeg.Cg, lpeg.Ct, lpeg.P, lpeg.R, lpeg.S

local address = {}

---@class m2m.Address
---@field scheme string
---@field host? string
---@field port? integer
---@field path? string
---@field query? string without its PIN, so that it can be shown
---@field line? m2m.LineSettings

---What a protocol makes of an address.
---@class m2m.AddressRules
---@field schemes string[] the first is assumed where none is written
---@field port integer
---@field needs_port? boolean `port` is only an example
---@field takes_alike? boolean also any transport to a host that carries what one of `schemes` carries

-- Of sockaddr_un, less its terminator. libuv would cut a longer path short without a word.
local MAX_SOCKET_PATH = 107

local WITH_PATH = { unix = true, serial = true, sms = true }

local letter, digit = R("az", "AZ"), R "09"
local name = (letter + digit + S "-._") ^ 1
local host = "[" * C((R("09", "af", "AF") + S ":.") ^ 2 * ("%" * name) ^ -1) * "]" + C(name)
local port = ":" * Cg(digit ^ 1 / tonumber, "port")
local unix = Cg(P "unix", "scheme") * "://" * Cg((1 - P "\0") ^ 1, "path")
local serial = Cg(P "serial" + "sms", "scheme") * "://" * Cg((1 - S "?\0") ^ 1, "path")
  * ("?" * Cg(P(1) ^ 0, "query")) ^ -1
local internet = (Cg(letter ^ 1, "scheme") * "://") ^ -1 * Cg(host, "host") ^ -1 * port ^ -1
local grammar = (Ct(unix) + Ct(serial) + Ct(internet) * P "/" ^ -1) * -1

---@param scheme string
---@param rules m2m.AddressRules
---@return boolean
local function is_alike(scheme, rules)
  local transports = require "m2m.net.transport"
  local other = not WITH_PATH[scheme] and transports.find(scheme)
  for _, own in ipairs(other and rules.schemes or {}) do
    if not WITH_PATH[own] and transports.get(own).carries_datagrams == other.carries_datagrams then
      return true
    end
  end
  return false
end

---@param parsed? m2m.Address
---@param rules m2m.AddressRules
---@return string? problem
local function find_problem(parsed, rules)
  if not parsed or WITH_PATH[parsed.scheme] and not parsed.path then
    return ("expected something like %s://host:%d"):format(rules.schemes[1], rules.port)
  end
  if parsed.scheme == "sms" and parsed.path:lower():find "%Wpin=" then return "settings begin with '?'" end
  if (parsed.port or 0) > 65535 then return "a port is at most 65535" end
  if parsed.scheme == "unix" and #parsed.path > MAX_SOCKET_PATH then
    return ("a socket's path is at most %d bytes"):format(MAX_SOCKET_PATH)
  end
  if rules.needs_port and not (parsed.port or parsed.path) then return "it needs a port" end
  for _, scheme in ipairs(rules.schemes) do
    if scheme == (parsed.scheme or scheme) then return nil end
  end
  if rules.takes_alike and is_alike(parsed.scheme, rules) then return nil end
  return ("it must start with %s://"):format(table.concat(rules.schemes, ":// or "))
end

---A mistake can put a PIN under any name, so this hides all that could be one.
---@param text string that is no address
---@return string
local function conceal(text)
  local hidden = text:gsub("(%f[%a][Pp][Ii][Nn]=)[^&]*", "%1****")
  local start, settings = hidden:match "^(%s*[Ss][Mm][Ss][^?&]*)(.*)$"
  return start and start .. settings:gsub("%d%d%d%d+", "****") or hidden
end

---@param query? string
---@return string?
local function without_pin(query)
  if not query then return nil end
  local rest, count = ("&" .. query):gsub("&=*pin=[^&]*", "")
  if count == 0 then return query end
  return rest:match "^&(.+)"
end

---A missing host is loopback, and a missing port is the protocol's own.
---@param text string
---@param rules m2m.AddressRules
---@return m2m.Address?
---@return string? message
function address.parse(text, rules)
  local parsed = grammar:match(text)
  local problem = find_problem(parsed, rules)
  if not problem and parsed.path and parsed.scheme ~= "unix" then
    local settings = require "m2m.net.transports.serial.settings"
    parsed.line, problem = settings.parse(parsed.query or "", parsed.scheme)
    parsed.query = without_pin(parsed.query)
  end
  if problem then return nil, ("bad address '%s': %s"):format(conceal(text), problem) end
  if not parsed.path then
    parsed.scheme = parsed.scheme or rules.schemes[1]
    parsed.host, parsed.port = parsed.host or "127.0.0.1", parsed.port or rules.port
  end
  return parsed
end

---Parses a function's argument, and raises if it is no address.
---@param where string
---@param argument string the argument's name
---@param text any
---@param rules m2m.AddressRules
---@return m2m.Address
function address.check(where, argument, text, rules)
  local parsed, message = address.parse(check.argument(where, argument, text, check.string), rules)
  return parsed or check.misuse("%s: '%s' is a %s", where, argument, message)
end

address.ONE_OR_MORE = check.expect("an address or a list of them", function(value)
  return type(value) == "string" or check.list.test(value) and value[1]
end)

---As `check`, for a server's `listen`. With none, it is the protocol's own port on loopback.
---@param where string
---@param listen? string|string[]
---@param rules m2m.AddressRules
---@param argument? string its name, if that is not "listen"
---@return m2m.Address[]
function address.check_listen(where, listen, rules, argument)
  local parsed = {}
  if listen ~= nil then check.argument(where, argument or "listen", listen, address.ONE_OR_MORE) end
  for i, text in ipairs(type(listen) == "table" and listen or { listen or "" }) do
    parsed[i] = address.check(where, argument or "listen", text, rules)
  end
  return parsed
end

---@param parsed m2m.Address
---@return string
function address.format(parsed)
  if parsed.path then
    return ("%s://%s%s"):format(parsed.scheme, parsed.path, parsed.query and "?" .. parsed.query or "")
  end
  local form = parsed.host:find "[:%%]" and "%s://[%s]:%d" or "%s://%s:%d"
  return form:format(parsed.scheme, parsed.host, parsed.port)
end

return address
