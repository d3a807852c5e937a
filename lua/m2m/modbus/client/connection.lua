-- A client's connection or serial line. It is opened when a request needs it, since devices close idle
-- connections, and it collects what arrives for the one task that makes requests.

local Future = require "m2m.loop.future"
local address = require "m2m.net.address"
local clock = require "m2m.loop.clock"
local transports = require "m2m.net.transport"

---@class m2m.ModbusConnection: m2m.Receiver
---@field address string
---@field stream? m2m.StreamConnection while it is open
---@field input string what has come, and has not been used
---@field received integer bytes since it was last set to 0
---@field heard_at number when the last byte came
---@field private where m2m.Address
---@field private transport m2m.Transport
---@field private arrival? m2m.Future
---@field private timer? m2m.PreciseTimer
---@field private problem? string why it was lost
local Connection = {}
Connection.__index = Connection

-- Room for an echo and some late answers. More than this is noise.
local MAX_INPUT = 4096

---@param where m2m.Address
---@return m2m.ModbusConnection connection not yet open
function Connection.new(where)
  return setmetatable({
    where = where, address = address.format(where), transport = transports.get(where.scheme), input = "",
    received = 0, heard_at = -math.huge,
  }, Connection)
end

---May wait.
---@param timeout number
---@return true?
---@return string? message
---@return string? code
function Connection:open(timeout)
  if self.stream then return true end
  local stream, message, code = self.transport.connect(self.where, timeout)
  if not stream then return nil, message, code end
  self.stream, self.input = stream --[[@as m2m.StreamConnection]], ""
  stream:start(self)
  self.stream:let_loop_end()
  return true
end

---@param bytes string
function Connection:on_data(bytes)
  self.input, self.received, self.heard_at = self.input .. bytes, self.received + #bytes, clock.now()
  if #self.input > MAX_INPUT then
    if not self.where.line then
      self:drop "it sends what was not asked for"
      return
    end
    self.input = self.input:sub(-MAX_INPUT // 2)
  end
  if self.arrival then self.arrival:resolve() end
end

---@param problem? string
function Connection:on_end(problem)
  self:drop(problem or "closed by the peer")
end

---Closes it, so that nothing that is still unsent leaves later. The next request opens it again.
---@param reason string
function Connection:drop(reason)
  if not self.stream then return end
  self.stream:abort()
  self.stream, self.problem = nil, reason
  if self.arrival then self.arrival:resolve() end
end

---Waits for more input, the connection's end or that time.
---@param time number
function Connection:wait_until(time)
  if not self.stream then return end
  self.arrival = Future.new()
  self.arrival:wait(time - clock.now())
end

---As `wait_until`, for a silence between frames.
---@param time number
function Connection:wait_exactly_until(time)
  if not self.stream then return end
  self.timer = self.timer or require("m2m.loop.precise_timer").new()
  self.arrival = Future.new()
  self.timer:wait(self.arrival, time - clock.now())
end

function Connection:close()
  self:drop "it is closed"
  if self.timer then self.timer:close() end
end

---@return nil
---@return string message
---@return string code
function Connection:loss()
  return nil, ("lost %s: %s"):format(self.address, self.problem), "closed"
end

return Connection
