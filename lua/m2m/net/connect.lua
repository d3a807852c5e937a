-- Opens one stream. For TCP, it tries each of the host's addresses within one deadline.

local Future = require "m2m.loop.future"
local Stream = require "m2m.net.stream"
local clock = require "m2m.loop.clock"
local failure = require "m2m.net.failure"
local resolve = require "m2m.net.resolve"
local resources = require "m2m.loop.resources"

---When nothing listens on a loopback port, the system can pick that very port for our own end.
---@param handle userdata
---@return boolean
local function reached_itself(handle)
  local own, other = handle:getsockname(), handle:getpeername()
  return type(other) == "table" and own.port == other.port and own.ip == other.ip
end

---@param where m2m.Address
---@param target string an IP address or a path
---@param timeout number
---@return m2m.Stream?
---@return string? cause
local function try(where, target, timeout)
  local stream, handle = Stream.new(where.scheme)
  local attempt <close> = resources.unfinished(stream)
  local outcome = Future.new()
  local function done(cause) outcome:resolve(cause or false) end
  local request, refusal
  if where.path then
    request, refusal = handle:connect(target, done)
  else
    request, refusal = handle:connect(target, where.port, done)
  end
  if not request then return nil, refusal end
  local cause = outcome:wait(timeout)
  if cause ~= false then return nil, cause or "ETIMEDOUT" end
  if reached_itself(handle) then return nil, "ECONNREFUSED" end
  attempt.resource = nil
  return stream
end

---@param where m2m.Address
---@param timeout number
---@return m2m.Stream?
---@return string? message
---@return string? code
return function(where, timeout)
  if where.line then return require("m2m.net.transports.serial").open(where) end
  if where.scheme == "udp" then return require("m2m.net.conversation").dial(where, timeout) end
  local deadline = clock.now() + timeout
  local targets, cause = { where.path }, nil
  if not where.path then targets, cause = resolve.addresses(where.host, timeout) end
  for i, target in ipairs(targets or {}) do
    local stream
    stream, cause = try(where, target, (deadline - clock.now()) / (#targets - i + 1))
    if stream then return stream end
  end
  return failure.to("connect to", where, cause)
end
