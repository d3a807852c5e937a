-- One connection to the broker, on our loop. A single task uses it: it waits, reads, then writes.

local Future = require "m2m.loop.future"
local clock = require "m2m.loop.clock"
local failure = require "m2m.net.failure"
local interrupt = require "m2m.loop.interrupt"
local native = require "m2m.fleet.sys.mqtt"
local resolve = require "m2m.net.resolve"
local resources = require "m2m.loop.resources"
local uv = require "luv"

---@class m2m.mqtt.Event
---@field type "connected"|"dismissed"|"published"|"subscribed"|"message"
---@field id integer of the packet
---@field reason integer MQTT 5's code
---@field resumed boolean of "connected": whether the broker still had the session
---@field max_packet? integer of "connected"
---@field topic? string
---@field payload? string cut short at `max_payload`
---@field retained? boolean

---@class m2m.mqtt.Connection
---@field resumed? boolean
---@field max_packet? integer the most that the broker takes, if it has said
---@field hung_up? boolean the broker ended it or broke the protocol, as it may for a message
---@field private client userdata
---@field private poll userdata
---@field private ready m2m.Future
---@field private early? m2m.mqtt.Event[] those that came with the broker's welcome
local Connection = {}
Connection.__index = Connection

-- MQTT 5's reason codes from this one up are failures.
local FIRST_FAILURE = 0x80

---@param reason integer
---@return string
local function explain(reason)
  return (native.reason(reason):gsub("^%u%l", string.lower))
end

---@param reason integer
---@return string? refusal nil if the code stands for a success
function Connection.refusal(reason)
  return reason >= FIRST_FAILURE and "the broker refused: " .. explain(reason) or nil
end

---@param cause string|integer words, or an errno
---@return string words
---@return string? code
local function describe(cause)
  if type(cause) == "string" then return (cause:gsub("%.$", "")) end
  return failure.explain(cause)
end

---@private
---@param cause string|integer
---@return string
function Connection:ended(cause)
  local words, code = describe(cause)
  -- Mosquitto answers a message that is too large with a code that later libmosquittos refuse.
  self.hung_up = code == "closed" or cause == native.BAD_PACKET
  return words
end

---Returns once the socket is ready, `wake` is called, or the time is up.
---@param timeout number
function Connection:wait(timeout)
  local is_ready = self.client:watch() or self.early
  self.ready = Future.new()
  self.poll:start("r", function() self:wake() end)
  self.ready:wait(is_ready and 0 or timeout)
  -- Left running, the poll would spin while its task waits for something else.
  self.poll:stop()
end

function Connection:wake()
  self.ready:resolve()
end

---The broker learns that a message has come only at the next `write`.
---@return m2m.mqtt.Event[]
---@return string? problem if the connection has ended
function Connection:read()
  local events, cause = self.early, nil
  self.early = nil
  if not events then events, cause = self.client:read() end
  local last = events[#events]
  if last and last.type == "dismissed" then
    self.hung_up = true
    return events, "the broker hung up: " .. explain(last.reason)
  end
  return events, cause and self:ended(cause)
end

---@return string? problem
function Connection:write()
  local _, cause = self.client:write()
  return cause and self:ended(cause)
end

---@param message m2m.mqtt.Message
---@return integer? id
---@return string? problem
function Connection:publish(message)
  local id, cause = self.client:publish(message.topic, message.payload, message.retained)
  return id, cause and describe(cause)
end

---@param filter string
---@return integer? id
---@return string? problem
function Connection:subscribe(filter)
  local id, cause = self.client:subscribe(filter)
  return id, cause and describe(cause)
end

function Connection:close()
  resources.close_handle(self.poll)
  self.client:close()
end

Connection.__close = Connection.close

---@private
---@param deadline number
---@return string? problem
function Connection:await_welcome(deadline)
  while clock.now() < deadline do
    self:wait(deadline - clock.now())
    local events, problem = self:read()
    local answer = table.remove(events, 1)
    problem = answer and Connection.refusal(answer.reason) or problem
    if problem then return problem end
    if answer then
      self.resumed, self.max_packet, self.early = answer.resumed, answer.max_packet, events
      return nil
    end
    problem = self:write()
    if problem then return problem end
  end
  return "timed out"
end

---@param settings table
---@param trust? userdata
---@param timeout number
---@return m2m.mqtt.Connection?
---@return string? problem
local function try(settings, trust, timeout)
  interrupt.survive_sigpipe() -- OpenSSL's writes raise it, and only older libmosquittos ignore it
  local client, cause = native.connect(settings, trust)
  if not client then return nil, (describe(cause)) end
  local poll = resources.handle(assert(uv.new_poll(client:fileno())))
  local connection = setmetatable({ client = client, poll = poll, ready = Future.new() }, Connection)
  local attempt <close> = resources.unfinished(connection)
  local problem = connection:await_welcome(clock.now() + timeout)
  if problem then return nil, problem end
  attempt.resource = nil
  return connection
end

---Tries each of the host's addresses, until the broker at one lets us in.
---@param host string
---@param settings table for the binding's `connect`, but for `ip`
---@param trust? userdata
---@param timeout number for the name's lookup, and again for all of its addresses
---@return m2m.mqtt.Connection?
---@return string? problem
function Connection.open(host, settings, trust, timeout)
  local addresses, cause = resolve.addresses(host, timeout)
  if not addresses then return nil, (failure.explain(cause)) end
  local problems = {}
  for i, ip in ipairs(addresses) do
    settings.ip = ip
    local connection, problem = try(settings, trust, timeout / #addresses)
    if connection then return connection end
    problems[i] = #addresses > 1 and ("%s (%s)"):format(problem, ip) or problem
  end
  return nil, table.concat(problems, "; ")
end

return Connection
