-- M3DA over datagrams, at either end: the header `pid`, repeats and resends. It has no I/O.

local shortcuts = require "m2m.m3da.wire.shortcuts"

---@class m2m.Sequence
---@field private pid integer the last that either side used
---@field private last_received? string
---@field private answer? string what that got
---@field private unanswered? {bytes: string, attempts: integer, due: number} while a session is open
local Sequence = { TIMEOUT = 5, ATTEMPTS = 5 }
Sequence.__index = Sequence

local PIDS = 32

---@return m2m.Sequence
function Sequence.new()
  return setmetatable({ pid = PIDS - 1 }, Sequence)
end

---@param pid any
---@return boolean
function Sequence.is_pid(pid)
  return math.type(pid) == "integer" and pid >= 0 and pid < PIDS
end

---@param bytes string
---@param pid integer
---@return boolean is_new if so, `take` it or drop it
---@return string? answer to send again, for a repeat
function Sequence:screen(bytes, pid)
  if bytes == self.last_received then return false, self.answer end
  return not self.unanswered or pid == (self.pid + 1) % PIDS
end

---@param bytes string
---@param pid integer
function Sequence:take(bytes, pid)
  self.last_received, self.pid, self.answer, self.unanswered = bytes, pid, nil, nil
end

---@param outgoing m2m.Outgoing
---@param now number
---@return string bytes
function Sequence:send(outgoing, now)
  self.pid = (self.pid + 1) % PIDS
  outgoing.header.pid = self.pid
  local bytes = shortcuts.wrap(outgoing)
  if outgoing.answers then self.answer = bytes end
  self.unanswered = outgoing.asks and { bytes = bytes, attempts = 1, due = now + Sequence.TIMEOUT } or nil
  return bytes
end

---@param now number
---@return string? bytes to send again
---@return string? hang_up why the peer is given up
function Sequence:poll(now)
  local unanswered = self.unanswered
  if not unanswered or now < unanswered.due then return nil end
  if unanswered.attempts == Sequence.ATTEMPTS then return nil, "no reply after 5 attempts" end
  unanswered.attempts, unanswered.due = unanswered.attempts + 1, now + Sequence.TIMEOUT
  return unanswered.bytes
end

---@return number? time at which to call `poll`
function Sequence:deadline()
  return self.unanswered and self.unanswered.due
end

return Sequence
