-- URLs, as RFC 3986 has them. libcurl gets only what `format` has put together again from checked parts, so
-- it cannot find another host in a URL than we did.

local posix = require "m2m.sys.posix"

local url = {}

---@class m2m.Url
---@field scheme string in lower case
---@field host string in lower case, and with no brackets
---@field port integer
---@field target string the path and the query, escaped
---@field user? string
---@field password? string

url.WEB_PORTS = { http = 80, https = 443 }

local MAX_SIZE, MAX_HOST = 65536, 253

---@param text string
---@return string
local function unescape(text)
  return (text:gsub("%%([0-9A-Fa-f][0-9A-Fa-f])", function(hex) return string.char(tonumber(hex, 16)) end))
end

---@param text string
---@return string text with an escape for each byte that a request line cannot have
local function escape(text)
  return (text:gsub('[ "<>\128-\255]', function(byte) return ("%%%02X"):format(byte:byte()) end))
end

---@param host string
---@return boolean
function url.is_ip(host)
  return posix.peer(host, 0) ~= nil
end

---No name ends in a number. libcurl would take 192.168.001.010 for octal.
---@param host string
---@return boolean
function url.is_name(host)
  if #host > MAX_HOST or not host:find "^[0-9A-Za-z_][0-9A-Za-z_.-]*$" then return false end
  local dotted = "." .. host
  return not (dotted:find "%.%d+$" or dotted:find "%.0x%x*$")
end

---@param authority string with no user
---@return string? host
---@return string rest the port's digits, or what is wrong
local function split_host(authority)
  local host, rest = authority:match "^%[([^]]*)%](.*)$"
  if host then
    host = host:gsub("%%25", "%%", 1)
    if not (host:find ":" and url.is_ip(host)) then return nil, "its host is not an IPv6 address" end
  else
    host, rest = authority:lower():match "^([^:]*)(.*)$"
    if host == "" then return nil, "it has no host" end
    if host:find "[\128-\255]" then return nil, "its host must be in ASCII, as in xn--bcher-kva.example" end
    if not (url.is_name(host) or url.is_ip(host)) then return nil, "its host is not a name or an address" end
  end
  if rest ~= "" and not rest:find "^:%d*$" then return nil, "its port is not a number" end
  return host, rest:sub(2)
end

---@param text string
---@param ports table<string, integer> the default port of each scheme that is allowed
---@return m2m.Url?
---@return string? problem never with a part of the text, where there may be a password
function url.parse(text, ports)
  if #text > MAX_SIZE then return nil, ("it is longer than %d bytes"):format(MAX_SIZE) end
  if text:find "[\0-\31\127]" then return nil, "it has a line break or another control character" end
  local scheme, authority, target = text:match "^(%w+)://([^/?#]*)([^#]*)"
  scheme = scheme and scheme:lower()
  if not ports[scheme] then return nil, "it does not start with http:// or https://" end
  local login, place = authority:match "^(.*)@(.*)$"
  local host, rest = split_host(place or authority)
  if not host then return nil, rest end
  local port = rest == "" and ports[scheme] or tonumber(rest)
  if port < 1 or port > 65535 then return nil, "its port is not from 1 to 65535" end
  if not target:find "^/" then target = "/" .. target end
  local parsed = { scheme = scheme, host = host, port = port, target = escape(target) }
  if login then
    local user, password = login:match "^([^:]*):?(.*)$"
    if login:find "%%00" then return nil, "its user or password has a zero byte" end
    parsed.user, parsed.password = unescape(user), unescape(password)
  end
  return parsed
end

---@param host string
---@return string host in brackets, if it is IPv6
function url.bracket(host)
  return host:find ":" and "[" .. host:gsub("%%", "%%25") .. "]" or host
end

---@param where m2m.Url
---@return string authority as the header Host has it
function url.authority(where)
  if where.port == url.WEB_PORTS[where.scheme] then return url.bracket(where.host) end
  return ("%s:%d"):format(url.bracket(where.host), where.port)
end

---This is all of a URL that a message shows, since a path or a query may hold a token.
---@param where m2m.Url
---@return string
function url.origin(where)
  return where.scheme .. "://" .. url.authority(where)
end

---@param where m2m.Url
---@return string url with no user or password
function url.format(where)
  return url.origin(where) .. where.target
end

---libcurl removes the segments `.` and `..`.
---@param base m2m.Url
---@param reference string absolute or relative
---@return m2m.Url?
---@return string? problem
function url.resolve(base, reference)
  local prefix
  if reference:find "^%a[%w+.-]*:" then
    prefix = ""
  elseif reference:find "^//" then
    prefix = base.scheme .. ":"
  elseif reference:find "^/" then
    prefix = url.origin(base)
  elseif reference:find "^%?" then
    prefix = url.origin(base) .. base.target:match "^[^?]*"
  elseif reference == "" or reference:find "^#" then
    prefix = url.format(base)
  else
    prefix = url.origin(base) .. base.target:match "^[^?]*/"
  end
  return url.parse(prefix .. reference, url.WEB_PORTS)
end

return url
