-- Waits until a script's stream has nothing left to send, which is how a slow peer holds a writer back.

local clock = require "m2m.loop.clock"
local loop = require "m2m.loop"

local LEAST_POLL = 0.002
local MAX_STALL = 60

---A serial line is not done until its driver is, since closing it earlier would block the loop.
---@param stream m2m.ScriptStream
---@param written? m2m.StreamConnection the one that has our bytes
---@return m2m.StreamConnection? connection once it has nothing left to send
---@return string? reason
---@return string? code
local function try_drain(stream, written)
  if stream.is_closed then return nil, "the stream is closed", "closed" end
  local channel = stream:current_channel()
  if not channel then return nil end
  local connection = channel.connection
  if not connection or written and connection ~= written then
    if channel.ending then return nil, channel.ending, "closed" end
    return nil, "the line is lost", "unreachable"
  end
  if connection:backlog() > 0 then
    connection.on_room = stream.notify
    return nil
  end
  local unsent = channel.byte_time and connection.in_transit and connection:in_transit() or 0
  if unsent == 0 then return connection end
  loop.at(clock.now() + math.max(LEAST_POLL, unsent * channel.byte_time), stream.notify)
end

---With no deadline, it waits for as long as the peer goes on taking bytes, however slowly.
---@param stream m2m.ScriptStream
---@param deadline? number
---@param written? m2m.StreamConnection
---@return m2m.StreamConnection? connection once it has nothing left to send
---@return string? reason
---@return string? code
return function(stream, deadline, written)
  local connection, reason, code = try_drain(stream, written)
  if connection or reason then return connection, reason, code end
  if deadline then return stream.changed:wait(deadline, try_drain, stream, written) end
  repeat
    local before = stream.channel:undelivered()
    connection, reason, code = stream.changed:wait(clock.now() + MAX_STALL, try_drain, stream, written)
    if code ~= "timeout" then return connection, reason, code end
  until stream.channel:undelivered() == before
  return nil, ("it has taken nothing for %d s"):format(MAX_STALL), code
end
