-- From a host's name to its IP addresses, off the loop's thread.

local Future = require "m2m.loop.future"
local posix = require "m2m.sys.posix"
local uv = require "luv"

local resolve = {}

---Asks the system. A test can replace this.
---@param host string
---@param done fun(cause: string?, found: {addr: string, family: string}[]?)
function resolve.lookup(host, done)
  local request, cause = uv.getaddrinfo(host, nil, { socktype = "stream" }, done)
  if not request then done(cause) end
end

---Waits, unless the host is an IP address. IPv4 comes first: small devices often have only that.
---@param host string
---@param timeout? number
---@return string[]? addresses
---@return string? cause for m2m.net.failure
function resolve.addresses(host, timeout)
  if posix.peer(host, 0) then return { host } end
  local answer = Future.new()
  resolve.lookup(host, function(cause, found) answer:resolve(found or false, cause) end)
  local found, cause = answer:wait(timeout)
  if not found then return nil, found == nil and "ETIMEDOUT" or cause end
  local addresses = {}
  for _, family in ipairs { "inet", "inet6" } do
    for _, entry in ipairs(found) do
      if entry.family == family then addresses[#addresses + 1] = entry.addr end
    end
  end
  if not addresses[1] then return nil, "EAI_NODATA" end
  return addresses
end

return resolve
