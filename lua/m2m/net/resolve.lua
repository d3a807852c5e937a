-- From a host's name to its IP addresses, off the loop's thread.

local Future = require "m2m.loop.future"
local posix = require "m2m.sys.posix"
local uv = require "luv"

local resolve = {}

---A lookup cannot be stopped, and keeps one of libuv's four threads. So a later attempt waits for the
---same one, which also gets it an answer that takes longer than any one attempt may.
---@type table<string, m2m.Future>
local pending = {}

---Asks the system. A test can replace this.
---@param host string
---@param done fun(cause: string?, found: {addr: string, family: string}[]?)
function resolve.lookup(host, done)
  local request, cause = uv.getaddrinfo(host, nil, { socktype = "stream" }, done)
  if not request then done(cause) end
end

---@param host string
---@return m2m.Future answer
local function ask(host)
  local answer = Future.new()
  resolve.lookup(host, function(cause, found)
    pending[host] = nil
    answer:resolve(found or false, cause)
  end)
  if not answer.results then pending[host] = answer end
  return answer
end

---@return boolean whether a lookup is under way, which would hold up the end of the process
function resolve.is_busy()
  return next(pending) ~= nil
end

---Waits, unless the host is an IP address. IPv4 comes first: small devices often have only that.
---@param host string
---@param timeout? number
---@return string[]? addresses
---@return string? cause for m2m.net.failure
function resolve.addresses(host, timeout)
  if posix.peer(host, 0) then return { host } end
  local found, cause = (pending[host] or ask(host)):wait(timeout)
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
