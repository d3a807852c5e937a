-- The stream that a script has, on a socket, a serial line or a process's pipe. Its calls wait.
--
-- A read takes its bytes in one step, and a write hands its own over in one step. So a timeout or a
-- cancellation never leaves half of either.

local Buffer = require "m2m.net.buffer"
local Condition = require "m2m.loop.condition"
local Future = require "m2m.loop.future"
local Lock = require "m2m.loop.lock"
local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local drain = require "m2m.net.drain"
local log = require "m2m.base.log"
local resources = require "m2m.loop.resources"

---@class m2m.ScriptStream: m2m.Resource
---@field peer? string the address of the other end
---@field notify fun() has the calls that wait look again
---@field channel m2m.Channel
---@field loan? m2m.Loan of a serial line, whose thing has the channel
---@field has_read? boolean
---@field is_closed? boolean
---@field package refusal? string why no read may wait any more
---@field package max_line integer
---@field changed m2m.Condition
---@field private writers m2m.Lock
---@field private work integer of the calls since it last let other tasks run
local Stream = { __name = "m2m.stream" }
Stream.__index = Stream

local MAX_READ, DEFAULT_MAX_LINE = 16 << 20, 64 << 10
local COUNT = check.integer(0, MAX_READ)
-- A call counts as the bytes that it writes, and this many more.
local WORK_OF_CALL, WORK_PER_TURN = 1 << 10, 256 << 10

Stream.MAX_LINE = check.integer(1, MAX_READ)

---@param channel? m2m.Channel nil for one that is to get a `loan`
---@param max_line? integer
---@return m2m.ScriptStream
function Stream.new(channel, max_line)
  local changed = Condition.new()
  local function notify() changed:notify() end
  if channel then channel.on_change = notify end
  return setmetatable({
    channel = channel, changed = changed, notify = notify, max_line = max_line or DEFAULT_MAX_LINE,
    writers = Lock.new(), work = 0,
  }, Stream)
end

---@return m2m.Channel? channel nil while a newer script has the serial line
function Stream:current_channel()
  local loan = self.loan
  if not loan then return self.channel end
  if loan:is_latest() and not loan:is_displaced() then return loan:thing().channel end
end

---@package
---@param action string
---@param reason? string
---@param code? string
---@return nil
---@return string message
---@return string? code
function Stream:fail(action, reason, code)
  return nil, ("cannot %s %s: %s"):format(action, self.channel.name, reason), code
end

---A peer that keeps up never makes a call wait, and the other tasks need their turn all the same.
---@private
---@param size integer bytes
function Stream:share_loop(size)
  self.work = self.work + WORK_OF_CALL + size
  if self.work < WORK_PER_TURN then return end
  self.work = 0
  Future.new():wait(0)
end

---@param stream m2m.ScriptStream
---@param method function of a buffer
---@param size? integer
---@return string? bytes
---@return string? reason
---@return string? code
local function try_read(stream, method, size)
  if stream.is_closed then return nil, "the stream is closed", "closed" end
  local channel = stream:current_channel()
  if not channel then return nil end
  local bytes, is_too_long = channel:take(method, size)
  if bytes then return bytes end
  if is_too_long then return nil, ("a line is longer than %d bytes"):format(size), "too_large" end
  return nil, channel.ending or stream.refusal, "closed"
end

---@private
---@param deadline? number
---@param method function of a buffer
---@param size? integer
---@return string? bytes
---@return string? message
---@return string? code
function Stream:receive(deadline, method, size)
  Future.check_can_wait()
  self:share_loop(0)
  local bytes, reason, code = self.changed:wait(deadline, try_read, self, method, size)
  if not bytes then return self:fail("read from", reason, code) end
  self.has_read = true
  return bytes
end

---@param count? integer without it, whatever has come
---@param timeout? number
---@return string? bytes
---@return string? message
---@return string? code
function Stream:read(count, timeout)
  if count ~= nil then count = math.tointeger(check.argument("stream:read", "count", count, COUNT)) end
  local deadline = Condition.deadline("stream:read", timeout)
  if count == 0 then return "" end
  return self:receive(deadline, Buffer.take, count)
end

---@param timeout? number
---@return string? line
---@return string? message
---@return string? code
function Stream:read_line(timeout)
  return self:receive(Condition.deadline("stream:read_line", timeout), Buffer.take_line, self.max_line)
end

---@param timeout? number for each line
---@return fun(): string?, string?, string?
function Stream:lines(timeout)
  Condition.deadline("stream:lines", timeout)
  return function()
    local deadline = timeout and clock.now() + timeout
    while true do
      local line, message, code = self:receive(deadline, Buffer.take_line, self.max_line)
      if code ~= "too_large" then return line, message, code end
      log.limited("%s; skipping it", message)
    end
  end
end

---@param bytes string
---@param timeout? number
---@return true?
---@return string? message
---@return string? code
---@return true? is_queued the time ran out, but the bytes will still be sent
function Stream:write(bytes, timeout)
  check.argument("stream:write", "bytes", bytes, check.string)
  local deadline = Condition.deadline("stream:write", timeout)
  Future.check_can_wait()
  local turn <close> = self.writers:queue()
  if not turn:wait(timeout) then return self:fail("write to", "timed out", "timeout") end
  local connection, reason, code = drain(self, deadline)
  if not connection then return self:fail("write to", reason, code) end
  if not connection.write_now then
    connection:write(bytes)
  elseif not connection:write_now(bytes) then
    return self:fail("write to", "the connection has ended", self.loan and "unreachable" or "closed")
  end
  connection, reason, code = drain(self, deadline, connection)
  if not connection then
    local _, message = self:fail("write to", reason, code)
    return nil, message, code, code == "timeout" or nil
  end
  self:share_loop(#bytes)
  return true
end

---From now on, a read that would have to wait fails.
---@param reason string
function Stream:refuse_waits(reason)
  self.refusal = reason
  self.notify()
end

function Stream:close()
  if self.is_closed then return end
  self.is_closed = true
  resources.remove(self)
  if self.loan then self.loan:close() else self.channel:close() end
  self.notify()
end

Stream.__close = Stream.close
check.methods(Stream, "stream", "read read_line lines write close")

return Stream
