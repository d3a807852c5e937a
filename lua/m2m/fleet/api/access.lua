-- Who gets in: the token, and the checks that keep out pages on other sites.

local crypto = require "m2m.base.need" "m2m.sys.crypto"
local posix = require "m2m.sys.posix"

---@class m2m.HttpAccess
---@field private digest? string of the token
---@field private on_loopback boolean
---@field private secure boolean
---@field private names table<string, true> that `Host` may have
---@field private sites table<string, true> whose pages are ours, whatever a proxy puts in `Host`
local Access = {}
Access.__index = Access

local DEFAULT_PORTS = { http = ":80", https = ":443" }

---@param host string
---@return boolean
local function is_ip(host)
  return posix.peer(host, 0) ~= nil
end

---@param host string
---@return boolean whether it is an IP address that only this machine can reach
function Access.is_loopback(host)
  return is_ip(host) and (host == "::1" or host:find "^127%." ~= nil)
end

---@param authority string
---@return string? host in lower case, with no port or brackets
local function host_of(authority)
  authority = authority:lower():gsub(":%d+$", "")
  return authority:match "^%[(.+)%]$" or authority:match "^[^:]+$"
end

---@param settings {token?: string, on_loopback: boolean, secure: boolean, host: string, sites: string[]}
---@return m2m.HttpAccess
function Access.new(settings)
  local self = setmetatable({
    digest = settings.token and crypto.digest("sha256", settings.token), on_loopback = settings.on_loopback,
    secure = settings.secure, names = { localhost = true, [settings.host:lower()] = true }, sites = {},
  }, Access)
  for _, site in ipairs(settings.sites) do
    self.names[host_of(site)], self.sites[site:lower()] = true, true
  end
  return self
end

---Another site can point a name of its own at us, and then be its own origin. It cannot do that
---with an IP address.
---@private
---@param authority string
---@return boolean
function Access:is_our_host(authority)
  local host = host_of(authority)
  if not host then return false end
  return self.names[host] or Access.is_loopback(host) or not self.on_loopback and is_ip(host)
end

---@private
---@param url string an origin, or a page's address
---@param host? string the header
---@return boolean
function Access:is_our_origin(url, host)
  local scheme, authority = url:lower():match "^(https?)://([^/]+)"
  if not scheme or self.secure and scheme ~= "https" then return false end
  for _, form in ipairs { authority, authority .. DEFAULT_PORTS[scheme] } do
    if self.sites[form] or host and form == host:lower() then return true end
  end
  return false
end

---A program sends none of the headers that tell of a page, and so passes.
---@param exchange m2m.HttpExchange
---@param is_page boolean it asks for the console, to which any site may link
---@return string? refusal
function Access:check_site(exchange, is_page)
  local host = exchange.authority or exchange:header "Host"
  if host and not self:is_our_host(host) then
    return ("this server is not known as '%s': name it with --http-host"):format(host)
  end
  local reads = exchange:only_reads()
  -- Old browsers give a form's post only a Referer.
  local origin = exchange:header "Origin" or not reads and exchange:header "Referer"
  if origin and not self:is_our_origin(origin, host) then
    return ("a page at '%s' may not use this server: if it is yours, see --http-host"):format(origin)
  end
  local site = exchange:header "Sec-Fetch-Site" or "none"
  local follows_link = is_page and reads and exchange:header "Sec-Fetch-Dest" == "document"
  if site ~= "none" and site ~= "same-origin" and not follows_link then
    return "a page on another site may not use this server"
  end
end

---Digests are compared, so that the time tells nothing of the token, not even its length.
---@param exchange m2m.HttpExchange
---@return string? refusal
function Access:check_token(exchange)
  if not self.digest then return nil end
  local scheme, token = (exchange:header "Authorization" or ""):match "^(%a+) +(%S+)"
  if not scheme or scheme:lower() ~= "bearer" then return "a token is needed: Authorization: Bearer TOKEN" end
  if not crypto.equal(crypto.digest("sha256", token), self.digest) then return "the token is wrong" end
end

return Access
