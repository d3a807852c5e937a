-- Chooses a URL's proxy from the environment, as curl does. libcurl is not left to choose, because we must
-- know which name to look up for it.

local posix = require "m2m.sys.posix"
local url = require "m2m.http.url"

local proxy = {}

local PORTS = { http = 1080, https = 443, socks4 = 1080, socks4a = 1080, socks5 = 1080, socks5h = 1080 }

-- With these, the proxy looks the server's name up.
local REMOTE_LOOKUP = { socks4 = "socks4a", socks5 = "socks5h" }

-- Where the address is in a sockaddr_in and in a sockaddr_in6, and how long it is.
local IPV4_AT, IPV4_SIZE, IPV6_AT, IPV6_SIZE, SOCKADDR_IN_SIZE = 5, 4, 9, 16, 16

---@param name string in lower case
---@return string? value
---@return string? name as it is set
local function variable(name)
  for _, spelling in ipairs { name, name:upper() } do
    local value = os.getenv(spelling)
    if value and value ~= "" then return value, spelling end
  end
end

---@param host string
---@return string? bytes nil unless it is an IP address
local function bytes_of(host)
  local peer = posix.peer(host, 0)
  if not peer then return nil end
  if #peer == SOCKADDR_IN_SIZE then return peer:sub(IPV4_AT, IPV4_AT + IPV4_SIZE - 1) end
  return peer:sub(IPV6_AT, IPV6_AT + IPV6_SIZE - 1)
end

---@param address string bytes
---@param entry string an address, or a network such as 10.0.0.0/8
---@return boolean
local function is_in_network(address, entry)
  local ip, digits = entry:match "^([^/]*)/(%d%d?%d?)$"
  local network = bytes_of(ip or entry)
  local bits = digits and tonumber(digits) or #address * 8
  if not network or #network ~= #address or bits > #address * 8 then return false end
  for i = 1, (bits + 7) // 8 do
    if (address:byte(i) ~ network:byte(i)) >> math.max(0, i * 8 - bits) ~= 0 then return false end
  end
  return true
end

---@param where m2m.Url
---@param entry string of no_proxy
---@return boolean
local function matches(where, entry)
  if entry == "*" then return true end
  local host, port = entry:match "^%[(.*)%]:?(%d*)$"
  if not host then host, port = entry:match "^([^:]*):(%d+)$" end
  if host and port ~= "" and tonumber(port) ~= where.port then return false end
  host = host or entry
  local address = bytes_of(where.host)
  if address then return is_in_network(address, host) end
  local domain = "." .. host:lower():gsub("^%*?%.", ""):gsub("%.$", "")
  return ("." .. where.host:gsub("%.$", "")):sub(-#domain) == domain
end

---@param where m2m.Url
---@return m2m.Url? proxy nil to connect straight to the server
---@return string? problem
function proxy.choose(where)
  local value, name = variable(where.scheme .. "_proxy")
  if not value then value, name = variable "all_proxy" end
  if not value then return nil end
  for entry in (variable "no_proxy" or ""):gmatch "[^,%s]+" do
    if matches(where, entry) then return nil end
  end
  local chosen, problem = url.parse(value:find "://" and value or "http://" .. value, PORTS)
  if not chosen then return nil, ("$%s cannot be used: %s"):format(name, problem) end
  chosen.scheme = REMOTE_LOOKUP[chosen.scheme] or chosen.scheme
  return chosen
end

return proxy
